"""What one analysis of files is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.tiles import Tiling
from latentda.analysis.workers import Parallel
from latentda.ensemble.files.preset import Preset
from latentda.filters.base import Filter
from latentda.observations.quality import QualityControl
from latentda.observations.readers.formats import Source

__all__ = ["Request"]


@dataclass(frozen=True)
class Request:
    """The command's settings, with its files found. `config` is stored beside the scores.

    The attributes from `date` on are for a cycled run.

    Attributes:
        date: The prior's, which its files then need not state.
        within: Each member's files of states at other times.
        beside: The folder of the diagnostics and the other companions, if it is not the posterior's.
        scores_all: Score the assimilated rows, if none only verifies.
    """

    priors: list[Path]
    observations: list[Source]
    encoding: str | None
    checkpoint: Path | None
    anomalies: list[Path]
    output: Path
    variables: list[str] | None
    preset: Preset
    filter: Filter
    errors: ErrorChoice
    quality: QualityControl
    merge: bool
    withhold: float
    map: bool
    seed: int
    tiling: Tiling
    parallel: Parallel
    config: dict[str, Any]
    overwrite: bool = False
    progress: bool = False
    memory: Path | None = None
    increments: Path | None = None
    dry_run: bool = False
    date: np.datetime64 | None = None
    within: list[list[Path]] = field(default_factory=list)
    beside: Path | None = None
    scores_all: bool = False

    @property
    def inputs(self) -> list[Path]:
        others = [
            Path(path).expanduser()
            for path in (self.checkpoint, self.preset.mesh, self.errors.checkpoint, self.memory)
            if path
        ]
        return [*self.priors, *self.anomalies, *(path for path, _ in self.observations), *others]

    @property
    def verifies(self) -> bool:
        return bool(self.withhold) or any(observed.role == "verify" for _, observed in self.observations)
