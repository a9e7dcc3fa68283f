"""`cycle.json`, which holds a cycle's numbers and marks it as finished."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.cycling.history import Block
from latentda.storage.files import read_json, write_json
from latentda.verification.scorer import Score, with_total

__all__ = ["RECORD", "as_plain", "block_of", "of_plain", "read_record", "write_record"]

RECORD = "cycle.json"
_FORMAT = "latentda-cycle"


def _replaced(tree: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(tree, dict):
        return {name: _replaced(value, change) for name, value in tree.items()}
    if isinstance(tree, list):
        return [_replaced(value, change) for value in tree]
    return change(tree)


def _as_json(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_plain(series: dict[str, NDArray]) -> dict[str, Any]:
    """Return the series of one replicate as JSON holds them."""
    return _replaced({name: values[0].tolist() for name, values in series.items()}, _as_json)


def of_plain(plain: dict[str, Any]) -> dict[str, NDArray]:
    return {name: np.array([values], float) for name, values in plain.items()}


def write_record(folder: Path, content: dict[str, Any]) -> None:
    write_json(folder / RECORD, _FORMAT, _replaced(content, _as_json))


def read_record(folder: Path) -> dict[str, Any]:
    return read_json(folder / RECORD, _FORMAT)


def block_of(record: dict[str, Any]) -> Block:
    """Return the series and the scores that a record holds."""
    statistics = record["statistics"].items()
    series = {name: np.array([value], bool if name.startswith("failed_") else float) for name, value in statistics}
    plain = _replaced(record["scores"], lambda value: math.nan if value is None else value)
    scores = {
        stage: with_total({name: Score.of_plain(one) for name, one in own.items()}) for stage, own in plain.items()
    }
    return Block(np.arange(1), series | of_plain(record.get("series", {})), scores=scores)
