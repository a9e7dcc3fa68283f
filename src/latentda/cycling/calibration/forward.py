"""Run a model once for each member's parameters: a function, or a command."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.workers import Workers
from latentda.cycling.external.members import ExternalModel, failure_message, run_members
from latentda.settings import InputError

__all__ = ["CommandForward", "Forward", "FunctionForward", "ModelRuns", "OutputError", "iteration_folder"]

# Takes a member's output, and gives its H(x) or raises an `InputError`.
Reader = Callable[[Any], NDArray]


class ModelRuns(NamedTuple):
    """H(x) of the members that count, why the others do not, and what to say if those are too many."""

    predicted: dict[int, NDArray]
    failed: dict[int, str]
    message: str = ""


class Forward(ABC):
    @abstractmethod
    def run(self, iteration: int, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        """For each member's parameters by name."""

    def run_apart(self, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        """Run some members, and leave no trace among the iterations' runs."""
        return self.run(0, members, read)

    def finished(self, iteration: int) -> None:
        """What this iteration found is stored."""
        del iteration


def _called(function: Callable[..., Any], parameters: dict[str, Any]) -> tuple[Any, str | None]:
    try:
        return function(**parameters), None
    except Exception as error:
        return None, f"raised {error!r:.200}"


@dataclass(frozen=True)
class FunctionForward(Forward):
    """The function takes the parameters as keywords. One that raises, or gives NaN, has failed for that member."""

    function: Callable[..., Any]
    workers: Workers

    def run(self, iteration: int, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        runs = ModelRuns({}, {})
        tasks = ((index, (self.function, own)) for index, own in enumerate(members))
        with tempfile.TemporaryDirectory() as folder:
            for index, (output, cause) in self.workers.map(_called, tasks):
                if isinstance(output, xr.Dataset):
                    output.to_netcdf(path := Path(folder, f"output_{index}.nc"))
                    output = path
                try:
                    if cause is None:
                        runs.predicted[index] = read(output)
                except OutputError as error:
                    cause = f"failed, as {error}"
                if cause:
                    runs.failed[index] = cause
        if not runs.failed:
            return runs
        first = min(runs.failed)
        return runs._replace(
            message=f"{len(runs.failed)} of {len(members)} members failed. Member {first} {runs.failed[first]}"
        )


class OutputError(InputError):
    """Of one member's output, where the observations are not at fault."""


@dataclass(frozen=True)
class CommandForward(Forward):
    """Members run in `folder/iterations/<number>/members/`."""

    model: ExternalModel
    folder: Path
    templates: Mapping[str, xr.DataArray]
    workers: Workers
    alive: Path

    def _members(self, iteration: int) -> Path:
        return iteration_folder(self.folder, iteration) / "members"

    def run(self, iteration: int, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        runs = []
        for index, parameters in enumerate(members):
            own = self._members(iteration) / f"{index:03d}"
            runs.append(self.model.member_run(own, [own / "output"], self.alive, parameters, self.templates))
        predicted = {}

        def fault_of(index: int) -> str | None:
            try:
                predicted[index] = read(runs[index].outputs[0])
            except OutputError as error:
                return f"failed, as {error}"
            return None

        failed = run_members(runs, self.model, self.workers, lambda: fault_of)
        return ModelRuns(
            predicted, failed, failure_message(runs, failed, f"in iteration {iteration}") if failed else ""
        )

    def run_apart(self, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".check-") as name:
            return replace(self, folder=Path(name)).run(0, members, read)

    def finished(self, iteration: int) -> None:
        """Delete the members' files of all but the last `model.keep` iterations, unless `model.keep_output` is set."""
        if self.model.keep_output:
            return
        for old in range(iteration - self.model.keep + 1 if self.model.keep else 0):
            for path in self._members(old).glob("*"):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                elif path.suffix != ".log":
                    path.unlink()


def iteration_folder(job: Path, iteration: int) -> Path:
    return job / "iterations" / f"{iteration:02d}"
