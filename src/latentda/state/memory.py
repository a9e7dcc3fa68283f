"""Filters are immutable, so what one learns in an analysis reaches the next analysis in a `Memory`.

A cycled run hands it on and keeps it in its checkpoints. Separate analyses pass it on in a file.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

__all__ = ["Memory"]

_ARRAYS = (
    *("inflation", "inflated_share", "weight", "density", "half_width", "disagreement", "analyses"),
    *("forecasts", "analysis", "step"),
)
# These fields are dictionaries of arrays, whose names in a file are such as `stations/names`.
_GROUPS = ("covariance", "stations")


@dataclass(frozen=True)
class Memory:
    """What a filter has learnt from earlier analyses: inflation, weights, half-width and observation errors.

    Every array has the replicate as its first axis, and NaN for a replicate that has learnt nothing yet. A part that
    the filter does not use is None or empty.

    Attributes:
        inflation: ln λ of the adaptive inflation: one number, or in a local filter one for each entry of the state.
        inflated_share: The share of a local ln λ that each entry of the state takes, from 0 to 1.
        weight: ln λ for the factor λ on the covariance of the extra anomalies, and the variance of that estimate.
        density: The exact filter's last model step, followed by the probability of each of its cells.
        errors: The error VAE's networks and its statistics of the residuals, by instrument.
        stations: The stations' `names`, and the `moments` of their residuals.
        covariance: The value and the uncertainty of each parameter of a fitted covariance, and the evidence for each
            choice of `auto`.
        half_width: The index of the automatic half-width among its candidates, followed by the evidence for each step
            from one candidate to the next.
        disagreement: The sum of the squared, scaled differences between neighbouring innovations, and their number.
        analyses: The number of analyses so far, for a filter whose inflation adapts from the second on.
        forecasts, analysis, step: What `Finetuning` trains on: the members of earlier forecasts, the latest first; and
            the members of the last analysis, with its model step.
        state: The `State.signature` of the state to which a local inflation belongs, if that is known.
        labels: A text that names each entry, for each variable of that state that lies on stations.
        correlation: The `correlation` setting with which the error VAE learnt. It is kept because the learnt density is
            that of the whitened errors.
        metres: The number of metres in one unit of the distances in `correlation` and `errors`, if that is known.
    """

    inflation: NDArray | None = None
    inflated_share: NDArray | None = None
    weight: NDArray | None = None
    density: NDArray | None = None
    errors: dict[str, dict[str, NDArray]] = field(default_factory=dict)
    stations: dict[str, NDArray] = field(default_factory=dict)
    half_width: NDArray | None = None
    disagreement: NDArray | None = None
    analyses: NDArray | None = None
    state: dict[str, tuple[int, str]] | None = None
    correlation: float | str | None = None
    metres: float | None = None
    forecasts: NDArray | None = None
    analysis: NDArray | None = None
    step: NDArray | None = None
    labels: dict[str, NDArray] = field(default_factory=dict)
    covariance: dict[str, NDArray] = field(default_factory=dict)

    def __repr__(self) -> str:
        parts = [name for name in _ARRAYS if getattr(self, name) is not None]
        parts += [name for name in ("stations", "covariance") if getattr(self, name)]
        return f"Memory({', '.join([*parts, *(f'errors of {name}' for name in self.errors)])})"

    def arrays(self) -> dict[str, NDArray]:
        """Return the learnt arrays in one flat dictionary, under the names that they have in files.

        `state`, `labels`, `correlation` and `metres` are left out.
        """
        named = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        groups = {f"errors/{instrument}": parts for instrument, parts in self.errors.items()}
        groups |= {name: getattr(self, name) for name in _GROUPS}
        return named | {f"{group}/{part}": values for group, parts in groups.items() for part, values in parts.items()}

    @classmethod
    def of(cls, arrays: dict[str, NDArray], rows: NDArray | slice = np.s_[:]) -> "Memory":
        """Rebuild a memory from the dictionary that `arrays` returned, for the replicates at `rows`."""
        fields: dict = {}
        for name, values in arrays.items():
            group, _, part = name.partition("/")
            if group == "errors":
                instrument, _, part = part.rpartition("/")
                fields.setdefault(group, {}).setdefault(instrument, {})[part] = values[rows]
            elif group in _GROUPS:
                fields.setdefault(group, {})[part] = values[rows]
            elif name in _ARRAYS:
                fields[name] = values[rows]
        return cls(**fields)
