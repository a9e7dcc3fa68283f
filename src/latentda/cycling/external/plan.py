"""What an external job does, and where its files lie."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from latentda.analysis.request import Request
from latentda.cycling.external.members import ExternalModel
from latentda.cycling.external.windows import DatedObservations
from latentda.ensemble.files.staging import Outputs

__all__ = ["Plan"]


@dataclass(frozen=True)
class Plan:
    """What an external job does.

    Attributes:
        dates, labels: The start and then each cycle's end: as real dates, and as the model's calendar spells them.
        analysis: The request of every analysis, with the initial members as priors.
        spin_up: The cycles that are not scored.
    """

    folder: Path
    dates: np.ndarray
    labels: list[str]
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool
    spin_up: int

    def cycle_folder(self, cycle: int) -> Path:
        return self.folder / "cycles" / self.labels[cycle + 1].replace(":", "")

    def members_in(self, folder: Path) -> list[Path]:
        """With the paths that the initial members have below their common folder."""
        initial = self.analysis.priors
        return Outputs.of(initial, folder).members if len(initial) > 1 else [folder / initial[0].name]

    def files_in(self, folder: Path) -> list[list[Path]]:
        """The same, member by member."""
        moved = dict(zip(self.analysis.priors, self.members_in(folder), strict=True))
        return [[moved[path] for path in member] for member in self.analysis.members]

    def output_in(self, folder: Path) -> Path:
        """What to call an analysis whose members are to lie there."""
        return folder if len(self.analysis.priors) > 1 else self.members_in(folder)[0]
