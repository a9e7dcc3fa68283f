"""Do several tasks with one solve at each node that any of them wants."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.filters.solvers.choice import Solver
from latentda.filters.solvers.tasks import Share, Task, VectorTask
from latentda.state.places import Places

__all__ = ["SharedSolves"]


class _Claim(NamedTuple):
    """The nodes of a tile that a task wants: as `rows` of the tile, and by its `own` indices."""

    task: Task
    rows: NDArray | slice
    own: NDArray


class SharedSolves:
    """The distinct `nodes` (node, dimension) of some tasks, and which of them are `wanted` by any."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._tasks = tasks
        self.nodes = tasks[0].nodes
        places = [np.arange(len(self.nodes))]
        if len(tasks) > 1:
            shared = Places.of(np.concatenate([task.nodes for task in tasks]), None)
            self.nodes = shared.points
            places = np.split(shared.site, np.cumsum([len(task.nodes) for task in tasks])[:-1])
        self._wanted = np.zeros((len(tasks), len(self.nodes)), bool)
        self._own = np.zeros(self._wanted.shape, np.int64)
        for index, (task, place) in enumerate(zip(tasks, places, strict=True)):
            self._wanted[index, place] = task.wanted
            self._own[index, place] = np.arange(len(place))
        self.wanted = np.asarray(self._wanted.any(0))

    def _claims(self, tile: NDArray) -> list[_Claim]:
        claims = []
        for task, wanted, own in zip(self._tasks, self._wanted[:, tile], self._own[:, tile], strict=True):
            if wanted.any():
                claims.append(_Claim(task, slice(None) if wanted.all() else wanted, own[wanted]))
        return claims

    def shares(self, tile: NDArray, solver: Solver, innovations: NDArray, taper: NDArray) -> list[tuple[Task, Share]]:
        """At some of the nodes, from the innovations in their reach (replicate, member, p) and the tapers (node, p)."""
        claims = self._claims(tile)
        of_vectors = [claim.task for claim in claims if isinstance(claim.task, VectorTask)]
        if len(of_vectors) == len(claims):
            return _of_vectors(of_vectors, claims, solver, innovations, taper)
        matrices = solver.matrices(innovations, taper)
        return [(task, task.share_of_matrices(own, matrices[:, rows], solver.half_gain)) for task, rows, own in claims]


def _of_vectors(
    tasks: list[VectorTask], claims: list[_Claim], solver: Solver, innovations: NDArray, taper: NDArray
) -> list[tuple[Task, Share]]:
    """The tasks' vectors go through the solver side by side."""
    vectors = [task.vectors(claim.own) for task, claim in zip(tasks, claims, strict=True)]
    ends = np.cumsum([own.shape[1] for own in vectors])
    joined = np.zeros((len(taper), ends[-1], *innovations.shape[:2]))
    for claim, own, part in zip(claims, vectors, np.split(joined, ends[:-1], 1), strict=True):
        part[claim.rows] = own
    increments = np.split(solver.increments(innovations, taper, joined), ends[:-1], 1)
    return [
        (task, task.share(claim.own, own, part[claim.rows], solver.half_gain))
        for task, claim, own, part in zip(tasks, claims, vectors, increments, strict=True)
    ]
