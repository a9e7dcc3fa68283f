"""What an external job does, and where its files lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.request import Request
from latentda.cycling.calendar import Calendar
from latentda.cycling.external.members import ExternalModel, MemberRun
from latentda.cycling.external.windows import DatedObservations
from latentda.cycling.products import Products
from latentda.ensemble.files.staging import Outputs
from latentda.ensemble.parameters import write_parameters
from latentda.filters.base import Filter
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import TimeSpan
from latentda.observations.readers.records import Records

__all__ = ["Plan"]


@dataclass(frozen=True)
class Plan:
    """What an external job does.

    Attributes:
        dates, labels: The start and then each cycle's end: as real dates, and as the model's calendar spells them.
        analysis: The request of every analysis, with the initial members as priors.
        spin_up: The cycles that are not scored.
        later: The calendar, as far as the last analysis's forecast reaches.
    """

    folder: Path
    dates: np.ndarray
    labels: list[str]
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool
    spin_up: int
    products: Products
    later: Calendar

    def window(self, cycle: int) -> TimeSpan:
        return TimeSpan(*self._all_dates[cycle : cycle + 2])

    @cached_property
    def _all_dates(self) -> np.ndarray:
        return self.later.dates()

    @cached_property
    def _all_labels(self) -> list[str]:
        return self.later.labels()

    def member_runs(
        self, cycle: int, inputs: list[list[Path]], outputs: Path, work: Path, parameters: NDArray | None, alive: Path
    ) -> list[MemberRun]:
        """Over a cycle's window, into the folder `outputs`. `parameters` are their values (member, scalar)."""
        runs = []
        for member, (sources, targets) in enumerate(zip(inputs, self.files_in(outputs), strict=True)):
            own = work / f"{member:03d}"
            values: dict[str, Any] = {"input": sources[0].absolute(), "member": member}
            values |= {"start": self._all_labels[cycle], "stop": self._all_labels[cycle + 1]}
            if parameters is not None:
                scalars = dict(zip(self.products.priors, parameters[member].tolist(), strict=True))
                values |= scalars | {"parameters": own.with_suffix(".parameters.nc")}
                if "parameters" in self.model.placeholders and not values["parameters"].is_file():
                    write_parameters(values["parameters"], scalars, {})
            runs.append(self.model.member_run(values, own, targets, alive))
        return runs

    def request(
        self, cycle: int, filter: Filter, priors: Path, observed: tuple[list[Source], list[Records]]
    ) -> Request:
        """For the members in a folder, at a cycle's end."""
        keys = self.analysis.settings
        seed = int(np.random.default_rng([keys.seed, cycle]).integers(2**32))
        return replace(
            self.analysis,
            settings=replace(keys, filter=filter, seed=seed),
            priors=self.members_in(priors),
            sources=observed[0],
            records=observed[1],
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
