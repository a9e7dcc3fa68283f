"""What one analysis of files takes over from the last, and leaves for the next."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from latentda.ensemble.files.survey import Survey
from latentda.filters.base import Filter
from latentda.memory import Memory
from latentda.report.tables import errors_table, print_table
from latentda.settings import InputError
from latentda.storage.memory import SUFFIX, load_memory, save_memory

__all__ = ["ERRORS_FIGURE", "hand_on", "recalled"]

ERRORS_FIGURE = ".errors.png"
_log = logging.getLogger(__name__)


def _correlation(filter: Filter) -> float | str | None:
    return getattr(filter.innovation_map, "correlation", None)


def recalled(path: Path | None, filter: Filter) -> Memory:
    if path is None:
        if filter.needs_memory():
            _log.info("The inflation starts anew: give the last analysis's %s as memory=.", SUFFIX)
        return Memory()
    memory = load_memory(path)
    if memory.correlation != _correlation(filter):
        raise InputError(
            f"{path} was learnt with errors.correlation={memory.correlation}, so this analysis needs that too"
        )
    return memory


def hand_on(memory: Memory, filter: Filter, survey: Survey, companion: Callable[[str], Path], pictured: bool) -> None:
    """Write the memory beside the posterior, and show what it says of the errors."""
    if memory.arrays() or filter.needs_memory():
        known = replace(memory, state=survey.state.signature, correlation=_correlation(filter), metres=survey.metres)
        save_memory(companion(SUFFIX), known)
    if (learnt := filter.learnt(memory)) is None:
        return
    print_table(table := errors_table(learnt), "What was learnt of the errors")
    if pictured:
        from latentda.report.error_figures import draw_errors
        from latentda.report.style import save_figure

        save_figure(draw_errors(learnt, table), companion(ERRORS_FIGURE))
