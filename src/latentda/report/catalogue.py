"""Find the finished jobs in a folder, and sort them into sets that can be compared."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from latentda.report.style import in_order
from latentda.settings import InputError
from latentda.storage.configs import flatten
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import differences, without_neutral
from latentda.storage.results import load_metrics, load_results
from latentda.verification.intervals import Interval
from latentda.verification.summary import baselines_of, root_of

__all__ = ["Case", "Entry", "Study", "read_studies"]

_SCORED_DIMS = {"stage", "fault", "physical_score", "shown"}
_OF_THE_FILTER = ("filter.", "baselines.", "errors.", "learnt", "vae.screening")
_SWEPT = ("name", "model.amplitude", "observation.skewness", *_OF_THE_FILTER)


class Case(NamedTuple):
    """A and λ."""

    amplitude: float = 0.0
    skewness: float = 0.0

    def __str__(self) -> str:
        return f"A = {self.amplitude:g}, λ = {self.skewness:g}"


@dataclass(frozen=True)
class Entry:
    """One filter on one case. A baseline has scores, but no ensembles in its folder."""

    experiment: str
    name: str
    case: Case
    folder: Path
    config: dict[str, Any]
    metrics: dict[str, Any]
    scores: xr.Dataset
    is_baseline: bool

    def interval(self, score: str, variable: str, stage: str = "forecast") -> Interval:
        """A score with its limits."""
        return self.metrics[score][stage][variable]


@dataclass
class Study:
    """Jobs that differ only in the filter, A and λ, so that their replicates pair up."""

    settings: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)
    by_case: dict[Case, dict[str, Entry]] = field(default_factory=dict)

    @property
    def is_circle(self) -> bool:
        """Whether the paper's figures and claims apply."""
        return self.settings.get("model._target_") == "latentda.Circle"

    @property
    def is_watched(self) -> bool:
        """Whether its jobs have fields or real observations, and so were scored cycle by cycle."""
        return "cycle_scores" in self.entries[0].scores

    @property
    def variables(self) -> list[str]:
        """The names of the scored variables."""
        return list(self.entries[0].metrics["crps"]["forecast"])

    def describe(self, case: Case) -> str:
        """A case in words. Only the circle has an amplitude."""
        return str(case) if self.is_circle else f"λ = {case.skewness:g}"

    def at(self, case: Case) -> dict[str, Entry]:
        """The filters that ran on a case, by label."""
        return self.by_case.get(case, {})

    def drawn(self, case: Case) -> dict[str, Entry]:
        """The same, less the debiased filters that would only hide their twins, as no bias is there to remove."""
        entries = self.at(case)
        twins = {f"{name}_debiased" for name in entries} if not case.skewness else set()
        return {name: entry for name, entry in entries.items() if name not in twins}

    def index(self) -> None:
        """Label the entries. A filter's commonest settings get its plain name, and a job outranks a baseline."""
        found: dict[Case, dict[str, Entry]] = defaultdict(dict)
        for name in {entry.name for entry in self.entries}:
            rivals = sorted((entry for entry in self.entries if entry.name == name), key=lambda one: one.is_baseline)
            # The exact filter holds a copy of the model, whose amplitude is part of the case.
            configs = [{"filter": entry.config | {"model": None}} for entry in rivals]
            plain = [without_neutral(config) for config in configs]
            usual = max(reversed(plain), key=plain.count)
            keys = sorted({key for config in plain for key in differences(usual, config)})
            for entry, config, bare in zip(rivals, map(flatten, configs), plain, strict=True):
                varied = ", ".join(f"{key.removeprefix('filter.')}={config.get(key)}" for key in keys)
                is_plain = not keys or (bare == usual and "scored_against" not in entry.metrics)
                found[entry.case].setdefault(name if is_plain else f"{name} [{varied}]", entry)
        self.by_case = {case: {name: found[case][name] for name in in_order(found[case])} for case in sorted(found)}


def _with_screening(filter: dict[str, Any], job: dict[str, Any]) -> dict[str, Any]:
    """Its default depends on the filter, so it tells apart filters with a state map, and not studies."""
    if not filter.get("state_map"):
        return filter
    return filter | {"vae.screening": flatten(job).get("vae.screening", 0.0)}


def _read_job(folder: JobFolder) -> tuple[dict[str, Any], list[Entry]]:
    metrics = load_metrics(folder.metrics)
    with load_results(folder.results) as results:
        config = json.loads(results.attrs["config"])
        root = root_of(results)
        scores = root[
            [name for name in root.data_vars if _SCORED_DIMS & set(root[name].dims) or name == "trained"]
        ].load()
    case = Case(float(config["model"].get("amplitude", 0)), float(config["observation"].get("skewness", 0)))
    errors = without_neutral({"errors": config.get("errors", {})})
    kind = errors.get("errors", {}).get("kind")
    own = metrics["filter"] + ("" if kind in (None, "robust") else f" errors={kind}")
    filter = _with_screening(config["filter"], config) | errors
    entries = [Entry(metrics["experiment"], own, case, folder.path, filter, metrics, scores, False)]
    for name, baseline in baselines_of(scores).items():
        entries.append(
            Entry(
                metrics["experiment"],
                name,
                case,
                folder.path,
                _with_screening(config["baselines"][name], config),
                metrics["baselines"][name],
                baseline,
                True,
            )
        )
    return {
        key: value for key, value in flatten(without_neutral(config)).items() if not key.startswith(_SWEPT)
    }, entries


def read_studies(root: Path) -> tuple[list[Study], list[str]]:
    """The studies under a folder, largest first, and a note on each job that is unfinished or unreadable."""
    if not root.is_dir():
        raise InputError(f"runs={root}: no such folder")
    studies: list[Study] = []
    notes = []
    for path in sorted({file.parent for name in ("job.json", "results.nc") for file in root.rglob(name)}):
        folder = JobFolder(path)
        if not (folder.results.exists() and folder.metrics.exists()):
            notes.append(f"the job in {path.relative_to(root)} has not finished")
            continue
        try:
            if "calibration" in load_metrics(folder.metrics):
                continue
            shared, entries = _read_job(folder)
        except (InputError, KeyError, OSError, RuntimeError, ValueError) as error:
            notes.append(f"the job in {path.relative_to(root)} could not be read: {error}")
            continue
        if not (study := next((one for one in studies if one.settings == shared), None)):
            studies.append(study := Study(shared))
        study.entries += entries
    for study in studies:
        study.index()
    return sorted(studies, key=lambda study: -len(study.entries)), notes
