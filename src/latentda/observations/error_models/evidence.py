"""What the innovations of one quantity have shown so far. Every tensor has the replicate as its first axis."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.observations.error_models.correlation import BINS
from latentda.randomness import Streams
from latentda.state.places import Places, wrap

__all__ = ["Evidence"]

_KEPT, _MOST_NEW = 12_000, 6_000
_FOLLOWED = 1024
# Sums fade by e after this many innovations, or this many analyses if that is longer.
_FADING_INNOVATIONS, _FADING_ANALYSES = 8_000, 10
_LARGEST_SCORE = 3.0


def _ranks(count: int, most: int) -> Tensor:
    """At most so many, spread evenly."""
    return torch.arange(count) if count <= most else torch.linspace(0, count - 1, most, dtype=torch.float64).long()


@dataclass
class Evidence:
    """Sums fade, so that they follow an instrument that changes.

    Attributes:
        samples, seen: A ring of the latest (d, s²) after any whitening, shape (2, kept); and how many it was given.
        sums: Of 1, d, d² − s² and the stated deviation, weighted by 1 / (1 + s²)².
        pairs: The `pair_sums`.
        last: The scores and places of some of the last analysis's observations, shape (followed, 4).
        echo: The sums of 1, e e′ and (e² + e′²) / 2, for a score e and the last one e′ at the same place.
    """

    samples: Tensor
    seen: Tensor
    sums: Tensor
    pairs: Tensor
    last: Tensor
    echo: Tensor

    @classmethod
    def none(cls, stack: int) -> dict[str, Tensor]:
        """The fields, before any innovation."""
        shapes = {"seen": (), "sums": (4,), "pairs": (3, BINS), "echo": (3,)}
        zeros = {name: torch.zeros(stack, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        last = torch.full((stack, _FOLLOWED, 4), torch.nan, dtype=torch.float64)
        return zeros | {"samples": torch.zeros(stack, 2, _KEPT), "last": last}

    @classmethod
    def of(cls, state: dict[str, Tensor]) -> "Evidence":
        return cls(**{field.name: state[field.name] for field in fields(cls)})

    @property
    def count(self) -> Tensor:
        """Of the samples in the ring."""
        return self.seen.clamp(max=_KEPT).long()

    @property
    def worth(self) -> Tensor:
        """How many errors seen directly would tell as much of their variance as these innovations do."""
        return self.sums[:, 0]

    @property
    def bias(self) -> Tensor:
        return (self.sums[:, 1] / self.worth).nan_to_num(0)

    @property
    def variance(self) -> Tensor:
        return (self.sums[:, 2] / self.worth - self.bias.square()).nan_to_num(1).clamp(min=0.01)

    @property
    def persistence(self) -> Tensor:
        """The correlation of scores from one analysis to the next, which is 0 for a sound filter."""
        return self.echo[:, 1] / self.echo[:, 2]

    def add_moments(self, innovations: Tensor, spread: Tensor, deviations: Tensor, pairs: Tensor | None) -> None:
        """Take in one analysis's d and s² before any whitening."""
        fading = np.exp(-min(innovations.shape[1] / _FADING_INNOVATIONS, 1 / _FADING_ANALYSES))
        terms = torch.ones_like(spread), innovations, innovations.square() - spread, deviations.expand_as(spread)
        self.sums = fading * self.sums + (torch.stack(terms, 1) / (1 + spread[:, None]).square()).sum(-1)
        self.pairs = self.pairs if pairs is None else fading * self.pairs + pairs
        self.echo = fading * self.echo

    def add_samples(self, innovations: Tensor, spread: Tensor, active: Tensor, streams: Streams) -> None:
        """Too many are drawn from at random, as their order may follow their values."""
        new = torch.stack([innovations, spread], 1).float()
        if (count := new.shape[2]) > _MOST_NEW:
            chosen = streams.draw(lambda rng: rng.choice(count, _MOST_NEW, replace=False))
            new = new.gather(2, chosen[:, None].expand(-1, 2, -1))
        slots = (self.seen.long()[:, None] + torch.arange(new.shape[2])) % _KEPT
        self.samples = self.samples.scatter(2, slots[:, None].expand_as(new), new)
        self.seen = self.seen + new.shape[2] * active

    def draw(self, count: int, streams: Streams) -> tuple[Tensor, Tensor]:
        """d and s² from the ring, each (replicate, count)."""
        slots = (streams.uniform(count) * self.count[:, None]).long()
        innovations, spread = self.samples.gather(2, slots[:, None].expand(-1, 2, -1)).unbind(1)
        return innovations, spread

    def follow(self, scores: Tensor, points: NDArray | None, periods: NDArray | None, reach: float) -> None:
        """Pair the last analysis's scores with the nearest of these (replicate, p). With no places, pair by index."""
        if points is None:
            points, periods, reach = np.arange(float(scores.shape[1]))[:, None], None, 0.5
        points, scores = (
            wrap(points[:, :3], None if periods is None else periods[:3]),
            scores.clamp(-_LARGEST_SCORE, _LARGEST_SCORE),
        )
        placed = np.flatnonzero(np.isfinite(points).all(1))
        points, scores, dimensions = points[placed], scores[:, placed], points.shape[1]
        replicate, slot = torch.nonzero(self.last[..., 0].isfinite(), as_tuple=True)
        if len(slot) and len(placed):
            tree = Places.of(points[:0], None if periods is None else periods[:3]).tree(points)
            nearest = torch.from_numpy(
                tree.query(self.last[replicate, slot, 1 : 1 + dimensions], distance_upper_bound=reach)[1]
            )
            found = nearest < len(points)
            before, now = self.last[replicate[found], slot[found], 0], scores[replicate[found], nearest[found]]
            terms = torch.stack([torch.ones_like(now), before * now, (before.square() + now.square()) / 2], 1)
            self.echo = self.echo.index_add(0, replicate[found], terms)
        kept = _ranks(len(points), _FOLLOWED)
        self.last = torch.full_like(self.last, torch.nan)
        self.last[:, : len(kept), 0], self.last[:, : len(kept), 1 : 1 + dimensions] = (
            scores[:, kept],
            torch.from_numpy(points)[kept],
        )
