"""What an external job does, and where its files lie."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from latentda.analysis.request import Request
from latentda.cycling.dated import DatedObservations, Observed
from latentda.cycling.external.members import ExternalModel
from latentda.cycling.products import Products
from latentda.ensemble.files.staging import Outputs
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import TimeSpan

__all__ = ["Plan"]


@dataclass(frozen=True)
class Plan:
    """What an external job does.

    Attributes:
        cycles: The number of analyses.
        dates, labels: The start and then the end of each cycle, as far as the last analysis's forecast reaches: as real
            dates, and as the model's calendar spells them.
        analysis: The request of every analysis, with the initial members as priors.
        spin_up: The cycles that are not scored.
        alive: The job's heartbeat, which its baselines share.
    """

    folder: Path
    cycles: int
    dates: np.ndarray
    labels: list[str]
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool
    spin_up: int
    products: Products
    alive: Path

    def window(self, cycle: int) -> TimeSpan:
        """Return the dates between which a cycle runs the model and takes its observations."""
        return TimeSpan(*self.dates[cycle : cycle + 2])

    def lead_folder(self, launch: int, lead: int) -> Path:
        """Return the folder of an ensemble. A forecast's first lead is the next cycle's prior, if there is one."""
        if not lead:
            return self.cycle_folder(launch) / "analysis"
        if lead == 1 and launch + 1 < self.cycles:
            return self.cycle_folder(launch + 1) / "forecast"
        return self.cycle_folder(launch) / "leads" / f"{lead:03d}"

    def request(self, cycle: int, priors: Path, observed: Observed) -> Request:
        """Return the request to analyse the members in a folder at a cycle's end."""
        keys = self.analysis.settings
        seed = int(np.random.default_rng([keys.seed, cycle]).integers(2**32))
        return replace(
            self.analysis,
            settings=replace(keys, seed=seed),
            priors=self.members_in(priors),
            sources=observed.sources,
            records=observed.records,
            window=self.window(cycle),
            initial=self.analysis.members[:5],
        )

    def inputs(self, sources: list[Source]) -> list[Path]:
        """Return the user's files from which analyses of these observations are made."""
        paths = [*replace(self.analysis, sources=sources).inputs, *self.model.templates]
        return [path for path in paths if self.folder not in path.absolute().parents]

    @property
    def kept(self) -> int | None:
        """How many of the latest cycles keep their restarts: forecasts and the smoother need some."""
        return self.model.keep and max(self.model.keep, self.products.lead + 1, self.products.lag + 1)

    def cycle_folder(self, cycle: int) -> Path:
        return self.folder / "cycles" / self.labels[cycle + 1].replace(":", "")

    def members_in(self, folder: Path) -> list[Path]:
        """Return the members' files in a folder, with the paths that the initial ones have below theirs."""
        initial = self.analysis.priors
        return Outputs.of(initial, folder).members if len(initial) > 1 else [folder / initial[0].name]

    def files_in(self, folder: Path) -> list[list[Path]]:
        """Return the same files, member by member."""
        moved = dict(zip(self.analysis.priors, self.members_in(folder), strict=True))
        return [[moved[path] for path in member] for member in self.analysis.members]

    def output_in(self, folder: Path) -> Path:
        """Return what to call an analysis whose members are to lie there."""
        return folder if len(self.analysis.priors) > 1 else self.members_in(folder)[0]
