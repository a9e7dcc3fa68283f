"""This module ranks the jobs of sweeps, single analyses, and cycled jobs on real observations, for the report.

A sweep is a folder with a `multirun.yaml` and jobs below it, and its objective is a key of their `metrics.json`. A
search is a sweep whose values Optuna chose. The docstring of `draw_objective` is its caption in the report.

Scores on observations can be compared only if they were taken on the same ones. So those tables number each such
set, and rank within it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentda.report.studies import Entry, Study
from latentda.report.style import add_legend, error_bars, label_plainly, line_style, panel_for_each
from latentda.report.tables import as_overrides, describe_differences, differing_keys
from latentda.settings import InputError
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import flatten
from latentda.storage.results import WITHHELD_SUFFIX, load_metrics, load_withheld_scores
from latentda.verification.summary import Objective, is_maximised, read_objective

__all__ = ["Sweep", "as_number", "draw_objective", "rank_analyses", "rank_jobs", "read_sweeps"]

# A key that is a number in this many jobs or fewer has a tick at each value.
_MOST_TICKS = 8
# These keys, and all below them, change what is to be estimated.
_PROBLEM_KEYS = "experiment", "observation", "truth", "model", "seed"

# Keys that start with these are not listed among the settings of an analysis.
_NOT_DECIDING = ("output", "overwrite", "map", "trainer.", "tiles.", "parallel.")

# Keys that start with these decide on which observations a cycled job is scored.
_OF_THE_ROWS = ("observations", "observed.", "withhold", "seed", "time.", "spin_up")


class SweptJob(NamedTuple):
    """One job of a sweep.

    Attributes:
        name: The path of its folder below the folder of runs.
        overrides: Its values as they were typed. Within a `Sweep`, they are those of the swept keys.
        score: Its value of the objective. That has no key if the job has not finished.
    """

    name: str
    overrides: dict[str, str]
    score: Objective = Objective("", None, None, None, 0)

    @property
    def order(self) -> tuple[float, float]:
        """The key that sorts jobs best first.

        Jobs that lost replicates follow those that lost none. Then come jobs with no score, and last unfinished ones.
        """
        if self.score.mean is None:
            return math.inf, not self.score.key
        return self.score.lost, -self.score.mean if is_maximised(self.score.key) else self.score.mean

    @property
    def remark(self) -> str:
        """A caveat on the job's score, if it has not finished or has lost replicates, and else an empty string."""
        if self.score.lost:
            return f"{self.score.lost} replicates failed"
        return "" if self.score.key else "not finished"


@dataclass(frozen=True)
class Sweep:
    """The jobs of one multirun, best first.

    Attributes:
        name: The path of its folder below the folder of runs.
        objective: The key of `metrics.json` that ranks them.
        keys: The overrides whose values differ between them.
        is_search: Whether Optuna chose the values, so that the jobs are its trials.
    """

    name: str
    objective: str
    keys: list[str]
    jobs: list[SweptJob]
    is_search: bool

    @property
    def scored(self) -> list[SweptJob]:
        """The jobs that have a score."""
        return [job for job in self.jobs if job.score.mean is not None]

    def table(self) -> pd.DataFrame:
        """Return a row for each job with its rank, swept values and unrounded score, for the CSV file."""
        rows = []
        for rank, job in enumerate(self.jobs, 1):
            _, mean, low, high, _ = job.score
            row: dict[str, Any] = {"rank": rank if job.score.key else None, "job": job.name}
            row |= {key: as_number(value) for key, value in job.overrides.items()}
            row |= {"objective": self.objective, "mean": mean, "low": low, "high": high}
            rows.append(row | {"remark": job.remark})
        return pd.DataFrame(rows).astype({"rank": "Int64"})

    def shown(self) -> pd.DataFrame:
        """Return the ranking as it is shown to a reader, with rounded numbers and no empty column."""
        rows = []
        for rank, job in enumerate(self.jobs, 1):
            _, mean, low, high, _ = job.score
            row = {"rank": "" if mean is None else rank, self.noun: job.name}
            row |= {key: _rounded(value) for key, value in job.overrides.items()}
            row[self.objective] = "" if mean is None else f"{mean:#.4g}"
            row["90% interval"] = "" if low is None else f"{low:#.4g} to {high:#.4g}"
            rows.append(row | {"remark": job.remark})
        table = pd.DataFrame(rows)
        return table.loc[:, (table != "").any()]

    @property
    def title(self) -> str:
        """The sweep's heading on the page."""
        place = "" if self.name == "." else f" in {self.name}"
        return f"The {'search' if self.is_search else 'sweep'} over {', '.join(self.keys)}{place}"

    @property
    def noun(self) -> str:
        """The word for one of the sweep's jobs: "trial" in a search, and else "job"."""
        return "trial" if self.is_search else "job"

    def verdict(self) -> str:
        """Name the best job and its settings, and say how many others are too close to tell apart."""
        if not self.scored:
            return f"No {self.noun} has a value of {self.objective}."
        if problem := [key for key in self.keys if key.partition(".")[0] in _PROBLEM_KEYS and not self.is_search]:
            return self._verdict_by_problem(problem)
        job, *others = self.scored
        best = job.score
        values = as_overrides(job.overrides, self.keys)
        text = f"The best {self.noun} is {job.name}, with {values}. Its {self.objective} is {best.mean:#.4g}"
        text += f", but {job.remark}." if job.remark else "."
        if best.low is None or best.high is None:
            return text
        close = sum(best.low <= one.score.value <= best.high for one in others)
        return text + (f" Its 90% interval holds the scores of {close} of the {len(others)} others." if close else "")

    def _verdict_by_problem(self, problem: list[str]) -> str:
        """Name the best settings for each combination of values of the keys in `problem`.

        Those keys change what is estimated, such as the model or the seed, so jobs that differ in them are no rivals.
        """
        best: dict[str, str] = {}
        method = [key for key in self.keys if key not in problem]
        for job in self.scored:
            best.setdefault(as_overrides(job.overrides, problem), as_overrides(job.overrides, method))
        text = f"Compare only {self.noun}s that agree in {', '.join(problem)}, as the problem itself differs."
        return text + "".join(f" With {case} the best is {own}." for case, own in best.items() if own)


def as_number(text: str) -> float | str:
    """Return an override's value as a finite number if it is one, and else as it was typed."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text) if math.isfinite(float(text)) else text
    return text


def _rounded(text: str) -> str:
    """Return an override's value as it was typed, but round a long decimal number to four digits."""
    return f"{number:.4g}" if isinstance(number := as_number(text), float) and len(text) > 8 else text


def _read_yaml(path: Path) -> Any:
    """Return the content of a YAML file, or None if it is missing or damaged."""
    with suppress(OSError, yaml.YAMLError):
        return yaml.safe_load(path.read_bytes())
    return None


def _read_job(folder: Path, root: Path, objective: str | None) -> SweptJob:
    """Read the overrides of the job in a folder below `root`, and its score if it has finished."""
    typed = [str(one).partition("=") for one in _read_yaml(folder / ".hydra" / "overrides.yaml") or ()]
    overrides = {key.lstrip("+"): value.strip("'\"") for key, _, value in typed}
    name = folder.relative_to(root).as_posix()
    try:
        metrics = load_metrics(JobFolder(folder).metrics)
    except (InputError, OSError):
        return SweptJob(name, overrides)
    return SweptJob(name, overrides, read_objective(metrics, objective))


def read_sweeps(root: Path, objective: str | None = None) -> tuple[list[Sweep], list[str]]:
    """Find the sweeps below a folder whose jobs differ in some key, and of which one or more have finished.

    Args:
        root: The folder to search.
        objective: The key of `metrics.json` to rank by. None takes each sweep's own.

    Returns:
        The sweeps, and a note on each that could not be ranked.
    """
    folders = defaultdict(list)
    for path in sorted(root.rglob("job.json"), key=lambda path: (len(str(path)), path)):
        above = [parent for parent in path.parents[1:] if parent.is_relative_to(root)]
        if found := next((parent for parent in above if (parent / "multirun.yaml").is_file()), None):
            folders[found].append(path.parent)
    sweeps, notes = [], []
    for folder, members in sorted(folders.items()):
        name = folder.relative_to(root).as_posix()
        if not isinstance(config := _read_yaml(folder / "multirun.yaml"), dict):
            notes.append(f"the sweep in {name} is not ranked, as its multirun.yaml is damaged")
            continue
        try:
            jobs = [_read_job(one, root, objective or config.get("objective")) for one in members]
        except InputError as error:
            notes.append(f"the sweep in {name} is not ranked: {error}")
            continue
        jobs.sort(key=lambda job: job.order)
        typed = [job.overrides for job in jobs if job.overrides]
        keys = dict.fromkeys(key for overrides in typed for key in overrides if key != "objective")
        # All trials of a search that finished may have drawn the same value of a key.
        searched = (_read_yaml(folder / "optimization_results.yaml") or {}).get("best_params", {})
        swept = [key for key in keys if key in searched or key in differing_keys(typed)]
        if swept and (ranked_by := jobs[0].score.key):
            is_search = "optuna" in str(config.get("hydra", {}).get("sweeper", {}).get("_target_"))
            jobs = [job._replace(overrides={key: job.overrides.get(key, "") for key in swept}) for job in jobs]
            sweeps.append(Sweep(name, ranked_by, swept, jobs, is_search))
    return sweeps, notes


def _lay_out(axes: Axes, values: list[str]) -> dict[str, float]:
    """Give an axis the scale and ticks that suit a key's values, and return the position of each value."""
    numbers = {value: number for value in values if not isinstance(number := as_number(value), str)}
    if numbers.keys() != set(values):
        places = {value: float(index) for index, value in enumerate(dict.fromkeys(values))}
        names = [value if len(value) <= 30 else f"…{value[-29:]}" for value in places]
        axes.set_xticks(list(places.values()), names, rotation=30, ha="right")
        axes.set_xlim(-0.5, len(places) - 0.5)
        return places
    if 0 < 30 * min(numbers.values()) <= max(numbers.values()):
        axes.set_xscale("log")
        label_plainly(axes.xaxis)
    elif len(numbers) <= _MOST_TICKS and max(map(len, numbers)) <= 5:
        axes.set_xticks(list(numbers.values()), list(numbers))
    return numbers


def draw_objective(sweep: Sweep) -> Figure | None:
    """The objective against each swept key, with 90% intervals. A ring marks the best, and a hollow point a job that
    lost replicates."""
    if not sweep.scored:
        return None
    figure, panel = panel_for_each(sweep.keys, columns=3, sharey=True)
    for key, axes in panel.items():
        places = _lay_out(axes, [job.overrides[key] for job in sweep.scored])
        for rank, job in enumerate(sweep.scored):
            place = places[job.overrides[key]]
            mean, bars = error_bars(job.score._asdict())
            style = line_style(job.overrides["filter"]) if "filter" in panel else {"color": "#0072B2", "marker": "o"}
            fill = "none" if job.score.lost else "full"
            axes.errorbar(place, mean, bars, ls="none", elinewidth=0.8, fillstyle=fill, **style)
            if not rank:
                axes.plot(place, mean, "o", markersize=14, color="#D55E00", fillstyle="none")
        axes.set_xlabel(key)
        axes.grid(alpha=0.3)
    figure.supylabel(sweep.objective, fontsize=9)
    return add_legend(figure) if "filter" in panel and len(panel) > 1 else figure


def _ratio(scores: dict[str, Any], score: str) -> float:
    """Return the posterior's score over the prior's, averaged over the quantities."""
    before = np.array([one[score] for one in scores["prior"].values()])
    after = np.array([scores["posterior"][name][score] for name in scores["prior"]])
    return round(np.mean(after[before > 0] / before[before > 0]), 4) if before.any() else np.nan


def _ranked(sets: Iterable[list[dict[str, Any]]], score: str) -> pd.DataFrame:
    """Return the rows of some sets as one table, in which the sets are numbered and each is sorted by a score."""
    table = pd.DataFrame([row | {"set": number} for number, rows in enumerate(sets, 1) for row in rows])
    return table if table.empty else table.sort_values(["set", score], ignore_index=True)


def _analysis_rows(verdicts: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each analysis, from the contents of their files of withheld scores by name.

    A row names the settings that vary. A filter's key counts only if it varies between analyses by the same filter.
    A config that was given in Python may hold any keys, so the filter's name may be empty.
    """
    configs = {name: flatten(verdict["config"]) for name, verdict in verdicts.items()}
    filters = {name: str(config.get("filter.name", config.get("filter", ""))) for name, config in configs.items()}
    values = defaultdict(set)
    for name, config in configs.items():
        for key, value in config.items():
            values[key, filters[name] if key.partition(".")[0] == "filter" else None].add(str(value))
    varied = {key for (key, _), seen in values.items() if len(seen) > 1 and not key.startswith(_NOT_DECIDING)}
    return [
        {
            "filter": filters[name],
            "settings": as_overrides(config, sorted(varied)),
            "CRPS over the prior's": _ratio(verdicts[name]["scores"], "crps"),
            "RMSE over the prior's": _ratio(verdicts[name]["scores"], "rmse"),
            "withheld": sum(one["count"] for one in verdicts[name]["scores"]["prior"].values()),
            "folder": name,
        }
        for name, config in configs.items()
    ]


def rank_analyses(root: Path) -> tuple[pd.DataFrame, list[str]]:
    """Rank the analyses below a folder by their CRPS on the withheld observations, relative to their prior's.

    Returns:
        A table that is sorted best first within each `set` of analyses that withheld the same observations, and a note
            on each analysis that could not be read.
    """
    sets = defaultdict[str, dict](dict)
    notes = []
    for path in sorted(root.rglob(f"*{WITHHELD_SUFFIX}")):
        if path.parent.parent.name == "cycles":  # A cycled job is ranked as a whole.
            continue
        name = path.relative_to(root).as_posix().removesuffix(WITHHELD_SUFFIX)
        try:
            verdict = load_withheld_scores(path)
            sets[verdict["observations"]][name] = verdict
        except (InputError, KeyError) as error:
            notes.append(f"the analysis {name} could not be read: {error}")
    return _ranked(map(_analysis_rows, sets.values()), "CRPS over the prior's"), notes


def _job_rows(jobs: list[tuple[Entry, dict[str, Any]]]) -> list[dict[str, Any]]:
    """Return a row for each cycled job, from pairs of its entry and its config by dotted key."""
    entries, configs = zip(*jobs, strict=True)
    return [
        {
            "filter": entry.name,
            "settings": settings,
            "forecast CRPS": entry.metrics["crps"]["forecast"]["state"]["mean"],
            "analysis RMSE": entry.metrics["rmse"]["analysis"]["state"]["mean"],
            "folder": entry.job,
        }
        for entry, settings in zip(entries, describe_differences(configs), strict=True)
    ]


def rank_jobs(studies: list[Study]) -> pd.DataFrame:
    """Return a table of the cycled jobs on real observations, ranked by their forecast CRPS.

    The best comes first within each `set` of jobs that are scored on the same observations. A job that is alone in its
    set is left out.
    """
    sets = defaultdict(list)
    for study in studies:
        rows = {key: value for key, value in study.settings.items() if key.startswith(_OF_THE_ROWS)}
        for entry in study.entries:
            if not entry.is_baseline and "scored_against" in entry.metrics:
                sets[repr(rows)].append((entry, study.settings | flatten({"filter": entry.config})))
    return _ranked([_job_rows(jobs) for jobs in sets.values() if len(jobs) > 1], "forecast CRPS").round(5)
