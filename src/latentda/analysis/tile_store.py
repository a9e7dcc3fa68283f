"""The finished tiles of an analysis, kept on disk so that a killed one resumes."""

import json
import logging
import shutil
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

from latentda.analysis.summary import Summary
from latentda.analysis.tile_changes import changes_path
from latentda.analysis.tiles import TileResult
from latentda.state.enforcing import Tally, Touched
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.files import DamagedFileError, write_text
from latentda.storage.migrations import fingerprint

__all__ = ["TileStore"]

_FORMAT = "latentda-tile"
_log = logging.getLogger(__name__)


def _plain(tally: Tally) -> list[tuple]:
    return [(*key, *astuple(touched)) for key, touched in tally.entries.items()]


def _tally(plain: list[list]) -> Tally:
    return Tally({(rule, variable): Touched(*numbers) for rule, variable, *numbers in plain})


class TileStore:
    """`identity` names the inputs, the settings and the release. Tiles of any other analysis are thrown away."""

    def __init__(self, folder: Path, identity: dict[str, object]) -> None:
        self.folder = folder.absolute()
        record = folder / "identity"
        text = fingerprint(json.dumps(identity, sort_keys=True, default=str))  # It may hold values of the environment.
        if record.is_file() and record.read_text(encoding="utf-8") == text:
            _log.info("Resuming from %d finished passes over tiles.", len(list(folder.glob("*.ckpt"))))
            return
        if folder.exists():
            _log.info("The tiles of an earlier analysis had other inputs or settings, and are made again.")
            shutil.rmtree(folder)
        write_text(record, text)

    def changes(self, tile: int) -> Path:
        """The folder of a tile's changes."""
        return self.folder / f"changes-{tile}"

    def _sizes(self, tile: int, changed: Iterable[int]) -> list[int | None]:
        """Of the files of changes in bytes, or None for one that is gone."""
        paths = [changes_path(self.changes(tile), index) for index in changed]
        return [path.stat().st_size if path.is_file() else None for path in paths]

    def save(self, name: str, tile: int, result: TileResult) -> None:
        content: dict[str, object] = {"sums": result.sums, "variance_ratio": result.variance_ratio}
        if (summary := result.summary) is not None:
            content |= {"pictures": summary.pictures}
            content |= {"tally": _plain(summary.tally), "invalid": _plain(summary.invalid)}
            content |= {"left_out": result.left_out}
            content |= {"changed": result.changed, "sizes": self._sizes(tile, result.changed)}
        save_arrays(self.folder / f"{name}-{tile}.ckpt", _FORMAT, content)

    def load(self, name: str, tile: int) -> TileResult | None:
        path = self.folder / f"{name}-{tile}.ckpt"
        try:
            content = load_arrays(path, _FORMAT) if path.is_file() else None
        except DamagedFileError:
            return None
        if content is None:
            return None
        if "tally" not in content:
            return TileResult(content["sums"])
        sizes = self._sizes(tile, content["changed"])
        if None in sizes or sizes != content["sizes"]:  # Its changes are lost, so the tile is made again.
            return None
        summary = Summary(_tally(content["tally"]), _tally(content["invalid"]), content["pictures"])
        optional = content.get("variance_ratio"), content.get("left_out")
        return TileResult(content["sums"], summary, content["changed"], *optional)
