"""This module finds the finished cycled jobs below a folder, and sorts them into sets that can be compared.

It is the first step of `latentda report`. An `Entry` is one filter's scores on one `Case`, and a `Study` is a set of
entries whose other settings agree. The report has a section for each study.
"""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from latentda.report.style import sort_filters
from latentda.settings import InputError
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import config_differences, flatten, without_neutral
from latentda.storage.results import load_metrics, load_results
from latentda.verification.summary import baseline_results, root_dataset

__all__ = ["Case", "Entry", "Study", "read_studies"]

_SCORED_DIMS = {"stage", "fault", "physical_score", "shown"}
_OF_THE_FILTER = ("filter.", "baselines.", "errors.", "learnt", "vae.screening")
# The jobs of one study may differ in the keys that start with these.
_SWEPT = ("name", "model.amplitude", "observation.skewness", *_OF_THE_FILTER)


class Case(NamedTuple):
    """The two settings that the paper's experiments vary.

    Attributes:
        amplitude: A, by which the radius of the circle model moves.
        skewness: λ, the shape parameter of the observations' skew-normal errors.
    """

    amplitude: float = 0.0
    skewness: float = 0.0

    def __str__(self) -> str:
        return f"A = {self.amplitude:g}, λ = {self.skewness:g}"


class Entry(NamedTuple):
    """The scores of one filter on one case, from a job's own filter or from one of its baselines.

    Attributes:
        experiment: The name of the job's experiment.
        name: The filter's name. A job's own filter adds its model of the errors, unless that is `robust`.
        case: The amplitude and the skewness.
        folder: The job's folder.
        job: The path of that folder below the folder of runs.
        config, metrics, scores: The filter's own part of the job's config, of `metrics.json` and of the results.
        is_baseline: Whether it is a baseline, which has scores but no ensembles in the folder.
    """

    experiment: str
    name: str
    case: Case
    folder: Path
    job: str
    config: dict[str, Any]
    metrics: dict[str, Any]
    scores: xr.Dataset
    is_baseline: bool = False


@dataclass
class Study:
    """A set of jobs that differ only in the filter and the case, so that their replicates can be compared in pairs.

    Attributes:
        settings: The config that the jobs share, by dotted key.
        entries: The filter and the baselines of every job.
        by_case: The entries by case and then by label, which `index` fills in.
    """

    settings: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)
    by_case: dict[Case, dict[str, Entry]] = field(default_factory=dict)

    @property
    def is_circle(self) -> bool:
        """Whether the model is the paper's circle, so that the paper's figures and claims apply."""
        return self.settings.get("model._target_") == "latentda.Circle"

    @property
    def by_label(self) -> dict[str, Entry]:
        """The entries of all cases by label. If there are several cases, each label names its own in brackets."""
        return {
            f"{name} [{self.describe(case)}]" if len(self.by_case) > 1 else name: entry
            for case, entries in self.by_case.items()
            for name, entry in entries.items()
        }

    @property
    def variables(self) -> list[str]:
        """The names of the scored variables."""
        return list(self.entries[0].metrics["crps"]["forecast"])

    def describe(self, case: Case) -> str:
        """Return a case as text for a title. A model that has no amplitude shows λ alone."""
        return str(case) if self.is_circle or case.amplitude else f"λ = {case.skewness:g}"

    def at(self, case: Case) -> dict[str, Entry]:
        """Return the entries of the filters that ran on a case, by label."""
        return self.by_case.get(case, {})

    def drawn(self, case: Case) -> dict[str, dict[str, Any]]:
        """Return the metrics of the filters that a case's figures show, by label.

        With no skewness the errors have no bias, so a debiased filter is left out. It would only hide the plain one.
        """
        entries = self.at(case)
        twins = {f"{name}_debiased" for name in entries if not case.skewness}
        return {name: entry.metrics for name, entry in entries.items() if name not in twins}

    def index(self) -> None:
        """Give each entry a label, and fill in `by_case`.

        A filter's commonest settings get its plain name, and others add the keys that differ in brackets. On real
        observations all variants of a filter show those keys. If a job and a baseline have the same label and case, the
        job is kept.
        """
        found: dict[Case, dict[str, Entry]] = defaultdict(dict)
        for name in {entry.name for entry in self.entries}:
            rivals = sorted((entry for entry in self.entries if entry.name == name), key=lambda one: one.is_baseline)
            # The exact filter holds a copy of the model, whose amplitude is part of the case.
            configs = [{"filter": entry.config | {"model": None}} for entry in rivals]
            plain = [without_neutral(config) for config in configs]
            usual = max(reversed(plain), key=plain.count)
            keys = sorted({key for config in plain for key in config_differences(usual, config)})
            for entry, config, bare in zip(rivals, map(flatten, configs), plain, strict=True):
                varied = ", ".join(f"{key.removeprefix('filter.')}={config.get(key)}" for key in keys)
                is_plain = not keys or (bare == usual and "scored_against" not in entry.metrics)
                found[entry.case].setdefault(name if is_plain else f"{name} [{varied}]", entry)
        self.by_case = {case: {name: found[case][name] for name in sort_filters(found[case])} for case in sorted(found)}


def _with_screening(filter: dict[str, Any], job: dict[str, Any]) -> dict[str, Any]:
    """Return a filter's config with the job's `vae.screening` in it, if the filter has a state map.

    The default of that key depends on the filter. So it must tell filters apart, and must not split a study in two.
    """
    if not filter.get("state_map"):
        return filter
    return filter | {"vae.screening": flatten(job).get("vae.screening", 0.0)}


def _with_errors(filter: dict[str, Any], errors: dict[str, Any]) -> dict[str, Any]:
    """Return a filter's config with those of the `errors` keys that change what it does.

    The default kind, `robust`, changes nothing in a filter that has no threshold for outliers, such as the paper's.
    """
    if errors.get("kind") == "robust" and not filter.get("outlier_threshold"):
        errors = errors | {"kind": None}
    return filter | without_neutral({"errors": errors})


def _read_job(folder: JobFolder, job: str, metrics: dict[str, Any]) -> tuple[dict[str, Any], list[Entry]]:
    """Return the settings that a job shares with its study, and the entries of its filter and its baselines."""
    with load_results(folder.results) as results:
        config = json.loads(results.attrs["config"])
        root = root_dataset(results)
        scores = root[[name for name in root if _SCORED_DIMS & set(root[name].dims) or name == "trained"]].load()
    case = Case(float(config["model"].get("amplitude", 0)), float(config["observation"].get("skewness", 0)))
    filter = _with_errors(_with_screening(config["filter"], config), config.get("errors", {}))
    kind = filter.get("errors", {}).get("kind")
    label = metrics["filter"] + ("" if kind in (None, "robust") else f" errors={kind}")
    own = Entry(metrics["experiment"], label, case, folder.path, job, filter, metrics, scores)
    baselines = [
        own._replace(
            name=name,
            config=_with_errors(_with_screening(config["baselines"][name], config), {"kind": "robust"}),
            metrics=metrics["baselines"][name],
            scores=baseline,
            is_baseline=True,
        )
        for name, baseline in baseline_results(scores).items()
    ]
    shared = {key: value for key, value in flatten(without_neutral(config)).items() if not key.startswith(_SWEPT)}
    return shared, [own, *baselines]


def read_studies(root: Path) -> tuple[list[Study], list[str]]:
    """Read the cycled jobs below a folder, and group them into studies.

    Returns:
        The studies, largest first, and a note on each job that is unfinished or unreadable.
    """
    if not root.is_dir():
        raise InputError(f"runs={root}: no such folder")
    studies: list[Study] = []
    notes = []
    for path in sorted({file.parent for name in ("job.json", "results.nc") for file in root.rglob(name)}):
        folder = JobFolder(path)
        job = path.relative_to(root).as_posix()
        if not (folder.results.exists() and folder.metrics.exists()):
            notes.append(f"the job in {job} has not finished")
            continue
        try:
            if "calibration" in (metrics := load_metrics(folder.metrics)):
                continue
            shared, entries = _read_job(folder, job, metrics)
        except (InputError, KeyError, OSError, RuntimeError, ValueError) as error:
            notes.append(f"the job in {job} could not be read: {error}")
            continue
        if not (study := next((one for one in studies if one.settings == shared), None)):
            studies.append(study := Study(shared))
        study.entries += entries
    for study in studies:
        study.index()
    return sorted(studies, key=lambda study: -len(study.entries)), notes
