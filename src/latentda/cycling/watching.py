"""Follow a run's analyses: what each source was worth, where the increments lie, and what became of the ice."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.trace import Trace
from latentda.cycling.history import History
from latentda.observations.feedback import ASSIMILATED
from latentda.verification.ice import Ice, ice_scores
from latentda.verification.impact import Pulls

__all__ = ["WORTH", "watch"]

# Of each source, at each cycle. The impact is that of the cycle before, as this one's observations measure it.
WORTH = "count", "degrees_of_freedom", "impact"


def _add(history: History, cycle: int, name: str, values: NDArray) -> None:
    """To a map, from the first cycle that is scored on."""
    if cycle >= history.first and history.carried.get(name, values).shape == values.shape:
        history.carried[name] = history.carried.get(name, 0) + values


def _worth(history: History, cycle: int, trace: Trace) -> dict[str, NDArray]:
    feedback = trace.feedback
    state = feedback.observations.state
    worth: dict[str, NDArray] = defaultdict(lambda: np.full(len(WORTH), np.nan))
    rows = feedback.having(*ASSIMILATED)
    if "influence" in feedback.columns:
        for source, own in feedback.observations.take(rows).by_instrument().items():
            worth[source][:2] = len(own), feedback["influence"][rows[own]].sum()
    earlier = [history.carried.pop(f"pulls/{name}", None) for name in Pulls._fields]
    if earlier[0] is not None and trace.verifying.count and np.isfinite(trace.verifying.error.root).all():
        pulls = Pulls._make(earlier)
        impact = pulls.impact(trace.predicted, trace.verifying)
        for source in np.unique(pulls.sources):
            worth[str(source)][2] = impact[pulls.sources == source].sum()
        is_located = feedback.types or feedback.observations.entries is not None
        if state.is_field and is_located and len({one.cell_shape for one in state.variables}) == 1:
            shape = state.variables[0].cell_shape
            _add(history, cycle, "maps/impact", np.bincount(pulls.cells, impact, np.prod(shape)).reshape(shape))
    if trace.pulls:
        pulls = trace.pulls
        if state.is_field and not feedback.types and feedback.observations.entries is not None:
            pulls = pulls._replace(cells=np.concatenate([one.cell for one in state.variables])[pulls.cells])
        history.carried |= {f"pulls/{name}": values for name, values in pulls._asdict().items()}
    return {f"worth/{source}": values[None] for source, values in worth.items()}


def _observed_cover(trace: Trace, ice: Ice, shape: tuple[int, ...]) -> NDArray:
    """The mean of the verifying rows in each cell."""
    feedback = trace.feedback
    quantity, full = ice.observed
    rows = trace.scored[np.asarray(feedback.quantities[trace.scored] == quantity)]
    cells = feedback["cell"][rows] % np.prod(shape)
    counts = np.bincount(cells, minlength=np.prod(shape))
    return (np.bincount(cells, feedback.values[rows], len(counts)) / np.where(counts, full * counts, np.nan)).reshape(
        shape
    )


def watch(
    history: History, cycle: int, trace: Trace, ice: Ice | None, metres: float | None, truth: NDArray | None = None
) -> dict[str, NDArray]:
    """The series of this cycle, each of one replicate. The history carries the maps. `truth` is a twin's state."""
    series = _worth(history, cycle, trace)
    state = trace.feedback.observations.state
    for name, (before, after) in trace.means.items():
        change = after - before
        _add(history, cycle, f"maps/increment/{name}", np.stack([change, np.square(change), np.ones_like(change)]))
    if ice and {*ice.concentration, *ice.volume} <= trace.means.keys():
        name = next(iter(ice.concentration))
        shape = state[name].cell_shape
        cover = _observed_cover(trace, ice, shape) if truth is None else state.field(truth, name)
        series |= {key: np.array([score]) for key, score in ice_scores(ice, state, metres, trace.means, cover).items()}
    return series
