"""The finished tiles of an analysis, kept on disk so that a killed one resumes."""

import json
import logging
import shutil
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

import torch

from latentda.analysis.summary import Summary
from latentda.analysis.tile_changes import changes_path
from latentda.analysis.tiles import TileResult
from latentda.state.enforcing import Tally, Touched
from latentda.storage.files import write_text
from latentda.storage.tensors import DamagedFileError, load_tensors, save_tensors

__all__ = ["TileStore"]

_FORMAT = "latentda-tile"
_log = logging.getLogger(__name__)


def _plain(tally: Tally) -> dict[tuple[str, str], tuple]:
    return {key: astuple(touched) for key, touched in tally.entries.items()}


def _tally(plain: dict[tuple[str, str], tuple]) -> Tally:
    return Tally({key: Touched(*numbers) for key, numbers in plain.items()})


class TileStore:
    """`identity` names the inputs, the settings and the release. Tiles of any other analysis are thrown away."""

    def __init__(self, folder: Path, identity: dict[str, object]) -> None:
        self.folder = folder.absolute()
        record, text = folder / "identity.json", json.dumps(identity, sort_keys=True, default=str)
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

    def _sizes(self, tile: int, changed: Iterable[int]) -> dict[int, int]:
        """In bytes, of those files of changes that exist."""
        paths = {index: changes_path(self.changes(tile), index) for index in changed}
        return {index: path.stat().st_size for index, path in paths.items() if path.is_file()}

    def save(self, name: str, tile: int, result: TileResult) -> None:
        content: dict[str, object] = {"sums": torch.from_numpy(result.sums)}
        if (summary := result.summary) is not None:
            arrays = {"extremes": summary.extremes, "pictures": summary.pictures}
            content |= {
                kind: {key: torch.from_numpy(one) for key, one in each.items()} for kind, each in arrays.items()
            }
            content |= {"tally": _plain(summary.tally), "invalid": _plain(summary.invalid)}
            content["sizes"] = dict.fromkeys(result.changed) | self._sizes(tile, result.changed)
        save_tensors(self.folder / f"{name}-{tile}.ckpt", _FORMAT, content)

    def load(self, name: str, tile: int) -> TileResult | None:
        path = self.folder / f"{name}-{tile}.ckpt"
        try:
            content = load_tensors(path, _FORMAT) if path.is_file() else None
        except DamagedFileError:
            return None
        if content is None:
            return None
        if "tally" not in content:
            return TileResult(content["sums"].numpy(), None, [])
        sizes = content.get("sizes")
        if sizes is None or sizes != self._sizes(tile, sizes):  # Its changes may be lost, so the tile is made again.
            return None
        extremes, pictures = (
            {key: one.numpy() for key, one in content[kind].items()} for kind in ("extremes", "pictures")
        )
        summary = Summary(_tally(content["tally"]), _tally(content["invalid"]), extremes, pictures)
        return TileResult(content["sums"].numpy(), summary, list(sizes))
