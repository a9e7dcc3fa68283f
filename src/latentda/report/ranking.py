"""Rank analyses of files, and cycled jobs, by their scores on observations."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentda.report.catalogue import Entry, Study
from latentda.settings import InputError
from latentda.storage.configs import flatten
from latentda.storage.withheld_scores import SUFFIX, load_withheld_scores

__all__ = ["rank_analyses", "rank_jobs"]

_NOT_DECIDING = ("output", "overwrite", "map", "trainer.", "tiles.", "parallel.")

_OF_THE_ROWS = ("observations", "observed.", "withhold", "seed", "time.", "spin_up")


def _ratio(scores: dict[str, Any], score: str) -> float:
    """Posterior over prior, averaged over the quantities."""
    before = np.array([one[score] for one in scores["prior"].values()])
    after = np.array([scores["posterior"][name][score] for name in scores["prior"]])
    return float(np.mean(after[before > 0] / before[before > 0])) if before.any() else np.nan


def _ranked(verdicts: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """A key counts as varied if it differs between analyses that have it."""
    configs = {name: flatten(verdict["config"]) for name, verdict in verdicts.items()}
    values: dict[tuple[str, Any], set[str]] = defaultdict(set)
    for config in configs.values():
        for key, value in config.items():
            values[key, config["filter.name"] if key.startswith("filter.") else None].add(repr(value))
    varied = {key for (key, _), seen in values.items() if len(seen) > 1 and not key.startswith(_NOT_DECIDING)}
    rows = [
        {
            "filter": config["filter.name"],
            "settings": " ".join(f"{key}={config[key]}" for key in sorted(varied & config.keys())),
            "CRPS over the prior's": round(_ratio(verdicts[name]["scores"], "crps"), 4),
            "RMSE over the prior's": round(_ratio(verdicts[name]["scores"], "rmse"), 4),
            "withheld": sum(one["count"] for one in verdicts[name]["scores"]["prior"].values()),
            "folder": name,
        }
        for name, config in configs.items()
    ]
    return pd.DataFrame(rows).sort_values("CRPS over the prior's", kind="stable")


def rank_analyses(root: Path) -> tuple[pd.DataFrame, list[str]]:
    """The analyses below a folder, best first within each `set` that withheld the same rows; and notes."""
    sets: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
    notes = []
    for path in sorted(root.rglob(f"*{SUFFIX}")):
        if path.parent.parent.name == "cycles":  # A cycled job is ranked as a whole.
            continue
        name = path.relative_to(root).as_posix().removesuffix(SUFFIX)
        try:
            verdict = load_withheld_scores(path)
            sets[verdict["observations"]][name] = verdict
        except (InputError, KeyError) as error:
            notes.append(f"the analysis {name} could not be read: {error}")
    tables = [_ranked(verdicts).assign(set=number) for number, verdicts in enumerate(sets.values(), 1)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(), notes


def rank_jobs(studies: list[Study], root: Path) -> pd.DataFrame:
    """Cycled jobs on real observations, best first within each `set` that is scored on the same rows."""
    sets = defaultdict[str, list[tuple[Entry, dict[str, Any]]]](list)
    for study in studies:
        for entry in [one for one in study.entries if not one.is_baseline and "scored_against" in one.metrics]:
            rows = {key: value for key, value in study.settings.items() if key.startswith(_OF_THE_ROWS)}
            sets[repr(rows)].append((entry, study.settings | flatten({"filter": entry.config})))
    tables = []
    for number, jobs in enumerate([jobs for jobs in sets.values() if len(jobs) > 1], 1):
        keys = dict.fromkeys(key for _, config in jobs for key in config)
        varied = [key for key in keys if len({repr(config.get(key)) for _, config in jobs}) > 1]
        varied = [key for key in varied if not key.endswith((".name", "._target_"))]
        rows_of_table = [
            {
                "filter": entry.name,
                "settings": " ".join(f"{key}={config[key]}" for key in varied if key in config),
                "forecast CRPS": entry.interval("crps", "state")["mean"],
                "analysis RMSE": entry.interval("rmse", "state", "analysis")["mean"],
                "folder": entry.folder.relative_to(root).as_posix(),
                "set": number,
            }
            for entry, config in jobs
        ]
        tables.append(pd.DataFrame(rows_of_table).sort_values("forecast CRPS", kind="stable").round(5))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
