"""The results of an external job, in the layout of any run on real observations."""

from typing import Any

import numpy as np
import xarray as xr

from latentda.cycling.scoring import TERMS, pooled_means, scores_dataset
from latentda.verification.innovations import warn_of_run
from latentda.verification.replicates import STAGES

__all__ = ["external_results"]


def external_results(records: list[dict[str, Any]], dates: np.ndarray, spin_up: int, verifies: bool) -> xr.Dataset:
    """From each cycle's `cycle.json`. The ensembles stay in the model's own files."""
    entries = [
        (cycle, STAGES.index(stage), name, scores)
        for cycle, record in enumerate(records)
        for stage, by_quantity in record["scores"].items()
        for name, scores in by_quantity.items()
    ]
    names = [*sorted({name for _, _, name, _ in entries} - {"state"}), "state"]
    shape = 1, len(records), len(STAGES), len(names)
    sums, counts = np.zeros((*shape, len(TERMS))), np.zeros(shape)
    ranks = np.zeros((*shape, max((len(scores["ranks"]) for *_, scores in entries), default=1)), np.int64)
    for cycle, stage, name, scores in entries:
        index = 0, cycle, stage, sorted({names.index(name), len(names) - 1})
        sums[index] += scores["count"] * np.array([scores["crps"], scores["rmse"] ** 2, scores["spread"] ** 2])
        counts[index] += scores["count"]
        ranks[index] += scores["ranks"]
    keys = dict.fromkeys(key for record in records for key in record["statistics"])
    series = {key: np.array([[record["statistics"].get(key, np.nan) for record in records]], float) for key in keys}
    series |= {key: np.nan_to_num(values).astype(bool) for key, values in series.items() if key.startswith("failed_")}
    warn_of_run(series, None)
    terms = sums / np.where(counts > 0, counts, np.nan)[..., None]
    arrays = series | {"cycle_scores": terms, "ranks": ranks, "failed_model": np.zeros(shape[:2], bool)}
    results = scores_dataset(arrays, pooled_means(terms[:, spin_up:], counts[:, spin_up:]), names, spin_up)
    results = results.assign({key: (("replicate", "cycle"), values) for key, values in series.items()}).assign(
        trained=False
    )
    return results.assign_coords(
        cycle=np.arange(1, len(dates)),
        date=("cycle", dates[1:]),
        climatology=("replicate", [0]),
        run=("replicate", [0]),
        scored_against="withheld observations" if verifies else "assimilated observations",
    )
