"""Run a model once for each member's parameters: a function, or a command."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.workers import Workers
from latentda.cycling.external.members import ExternalModel, failure_message, run_members
from latentda.ensemble.wild import find_wild
from latentda.settings import InputError

__all__ = ["CommandForward", "Forward", "FunctionForward", "ModelRuns", "OutputError", "iteration_folder"]

# Takes a member's output, and gives its H(x) or raises an `InputError`.
Reader = Callable[[Any], NDArray]


class OutputError(InputError):
    """One member's output cannot be used, and the observations are not at fault."""


@dataclass
class ModelRuns:
    """H(x) of the members that count, why the others do not, and what to say if those are too many."""

    read: Reader
    predicted: dict[int, NDArray] = field(default_factory=dict)
    failed: dict[int, str] = field(default_factory=dict)
    message: str = ""

    def add(self, member: int, output: Any) -> str | None:
        """Keep the H(x) of a member's output, or return why it does not count."""
        try:
            self.predicted[member] = self.read(output)
        except OutputError as error:
            return f"failed, as {error}"
        return None

    def drop_wild(self) -> None:
        """Count the members whose output has blown up as failed."""
        if members := sorted(self.predicted):
            values = np.nan_to_num([self.predicted[member] for member in members])
            for index, cause in find_wild(values.min(1), values.max(1)).items():
                self.failed[members[index]] = cause
                del self.predicted[members[index]]


class Forward(ABC):
    @abstractmethod
    def run(self, iteration: int, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        """Run the model for each member's parameters by name, and `read` its output."""

    def run_apart(self, members: list[dict[str, Any]], read: Reader) -> ModelRuns:
        """Run some members, and leave no trace among the iterations' runs."""
        return self.run(0, members, read)

    def finished(self, iteration: int) -> None:
        """Clear up after an iteration, once what it found is stored."""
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
        runs = ModelRuns(read)
        tasks = ((index, (self.function, own)) for index, own in enumerate(members))
        with tempfile.TemporaryDirectory() as folder:
            for index, (output, cause) in self.workers.map(_called, tasks):
                if isinstance(output, xr.Dataset):
                    output.to_netcdf(path := Path(folder, f"output_{index}.nc"))
                    output = path
                if cause := cause or runs.add(index, output):
                    runs.failed[index] = cause
        if runs.failed:
            first = min(runs.failed)
            runs.message = f"{len(runs.failed)} of {len(members)} members failed. Member {first} {runs.failed[first]}"
        return runs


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
        results = ModelRuns(read)

        def fault_of(index: int) -> str | None:
            return results.add(index, runs[index].outputs[0])

        results.failed = run_members(runs, self.model, self.workers, lambda: fault_of)
        if results.failed:
            results.message = failure_message(runs, results.failed, f"in iteration {iteration}")
        return results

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
