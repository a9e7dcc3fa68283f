"""The scores of one analysis on its withheld observations."""

import json
from pathlib import Path
from typing import Any

from latentda.storage.files import read_json, write_text
from latentda.version import __version__

__all__ = ["SUFFIX", "load_withheld_scores", "save_withheld_scores"]

SUFFIX = ".withheld.json"
_FORMAT = "latentda-withheld"
_VERSION = 1


def save_withheld_scores(path: Path, config: dict[str, Any], scores: dict[str, Any], observations: str) -> None:
    """`observations` is a hash of the withheld rows. Only analyses that share it can be compared."""
    header = {"format": _FORMAT, "format_version": _VERSION, "latentda_version": __version__}
    scores = {
        stage: {name: {key: value for key, value in own.items() if key != "ranks"} for name, own in by_quantity.items()}
        for stage, by_quantity in scores.items()
    }
    content = header | {"observations": observations, "scores": scores, "config": config}
    write_text(path, json.dumps(content, indent=1) + "\n")


def load_withheld_scores(path: Path) -> dict[str, Any]:
    return read_json(path, _FORMAT, _VERSION)
