"""The scores of one analysis on its withheld observations."""

from pathlib import Path
from typing import Any

from latentda.storage.files import read_json, write_json
from latentda.storage.privacy import hide_environment

__all__ = ["SUFFIX", "load_withheld_scores", "save_withheld_scores"]

SUFFIX = ".withheld.json"
_FORMAT = "latentda-withheld"


def save_withheld_scores(path: Path, config: dict[str, Any], scores: dict[str, Any], observations: str) -> None:
    """`observations` is a hash of the withheld rows. Only analyses that share it can be compared."""
    scores = {
        stage: {name: {key: value for key, value in own.items() if key != "ranks"} for name, own in by_quantity.items()}
        for stage, by_quantity in scores.items()
    }
    write_json(path, _FORMAT, {"observations": observations, "scores": scores, "config": hide_environment(config)})


def load_withheld_scores(path: Path) -> dict[str, Any]:
    return read_json(path, _FORMAT)
