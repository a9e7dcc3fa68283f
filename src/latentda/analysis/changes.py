"""Write the new values of each tile into the posterior, as soon as that tile is analysed.

A posterior is a copy of its prior's file. Where that file stores a variable as plain floats in one piece, the copy is
made first, and each tile writes its cells straight into it through a memory map. Any other variable, such as a
compressed one, is written whole. Its changes wait in one raw file for each tile, until `write_posterior` puts them
together. So do all changes on a cluster, as two machines that write to one page of a shared file can undo each other's
values, and those of a later time in a file whose earlier times are analysed already.

None of this is flushed to the disk until the analysis ends. A finished tile therefore has a checksum for each variable
that it changed, by which a resumed analysis notices what a crash of the machine has lost.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.posterior import copy_once
from latentda.ensemble.files.samples import FieldFiles, MappedVariable, RawSamples, Window
from latentda.netcdf.files import copy_file
from latentda.processors import map_in_threads
from latentda.settings import InputError
from latentda.state.description import Packing, State
from latentda.storage.files import atomic, start_flush

__all__ = ["TileChanges"]


def _checksum(values: NDArray) -> int:
    """Return the sum of some floats' bits as unsigned integers, which wraps round."""
    bits = values.view(f"u{values.itemsize}")
    return int(bits.sum(dtype=bits.dtype))


@dataclass
class TileChanges:
    """The files to which the tiles write their changes. The object is small, and can be sent to another process.

    Attributes:
        folder: Holds the copies of the prior's files, and a folder for each tile.
        cores: The cells of each tile.
        samples: The prior's members.
        kinds: For each variable, the type of float that loses nothing which its files can store.
        in_place: The packing of each variable that is written straight into the copies.
        changed: Once all tiles are finished, the indices of those that changed each variable.
        clipped: For each variable of `in_place`, the number of values that lay beyond its valid range.
    """

    folder: Path
    cores: list[Window]
    samples: RawSamples
    kinds: dict[str, type]
    in_place: dict[str, Packing]
    changed: dict[str, list[int]] = field(default_factory=dict)
    clipped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def plan(
        cls, folder: Path, cores: list[Window], fields: FieldFiles, samples: RawSamples, may_map: bool
    ) -> "TileChanges":
        """Decide how each variable of the prior's files, `fields`, is to be written.

        One is written in place if `may_map` is true, it is read in place, and all files store it alike and unrounded.
        """
        packings = {name: [own[name] for own in fields.packings] for name in fields.names}
        kinds: dict[str, type] = {
            name: np.float32 if all(one.is_single for one in own) else np.float64 for name, own in packings.items()
        }
        in_place = {
            name: own[0]
            for name, own in packings.items()
            if may_map and name in samples.in_place and len(set(own)) == 1 and not own[0].quantising
        }
        return cls(folder.absolute(), cores, samples, kinds, in_place)

    def tile_folder(self, tile: int) -> Path:
        """Return the folder of a tile's own files."""
        return self.folder / f"changes-{tile}"

    def _raw_file(self, name: str, tile: int) -> Path:
        """Return the file of a tile's changes to a variable, shape (member, *layers, *cells), with NaN for none."""
        return self.tile_folder(tile) / str(list(self.kinds).index(name))

    def _copy(self, file: int) -> Path:
        """Return the path of the copy of the prior's file with this index."""
        return self.folder / f"posterior-{file}.nc"

    def _cut(self, values: NDArray, tile: int) -> NDArray:
        """Return a view of a tile's cells in a field of shape (*layers, *cells)."""
        core = self.cores[tile]
        return values[(slice(None),) * (values.ndim - len(core)) + core]

    def _map_tile(self, stored: MappedVariable, path: Path, tile: int) -> Iterator[NDArray]:
        """Yield a writable view of a tile's cells in each member of the file `path`, a copy of that of `stored`."""
        copy = stored._replace(path=path)
        return (self._cut(copy.view(sample, is_writable=True)[0], tile) for sample in range(copy.axes.count))

    def _map_members(self, name: str, tile: int) -> Iterator[NDArray]:
        """Yield what is stored of one variable in one tile, member by member."""
        if name not in self.in_place:
            yield from np.memmap(self._raw_file(name, tile), self.kinds[name], "r").reshape(self.samples.count, -1)
            return
        for file, stored in enumerate(self.samples.in_place[name]):
            yield from self._map_tile(stored, self._copy(file), tile)

    def make_copies(self, finished: Mapping[int, Iterable[str]]) -> None:
        """Copy the prior's files, if any variable is written in place.

        The copies of an earlier run may be damaged, or changed in other variables. So they are replaced, and only
        the values of its finished tiles are carried over.

        Args:
            finished: For each of those tiles, the names of the variables that it changed.
        """
        kept = [(name, tile) for tile, names in finished.items() for name in names if name in self.in_place]
        priors = next((self.samples.in_place[name] for name in self.in_place), [])

        def make_copy(file: int) -> None:
            with atomic(self._copy(file), durable=False) as fresh:
                copy_file(priors[file].path, fresh)
                for name, tile in kept:
                    stored = self.samples.in_place[name][file]
                    views = (self._map_tile(stored, path, tile) for path in (fresh, self._copy(file)))
                    for new, old in zip(*views, strict=True):
                        new[...] = old

        list(map_in_threads(make_copy, range(len(priors))))

    def save(self, tile: int, state: State, prior: NDArray, posterior: NDArray) -> dict[str, tuple[int, int]]:
        """Write the values in which a tile's posterior differs from its prior.

        Args:
            tile: The tile's index.
            state: The description of its entries, without its halo.
            prior, posterior: The members, each of shape (member, entry).

        Returns:
            For each changed variable, its checksum and the number of values that were clipped to its valid range.
        """
        saved = {}
        for variable in state.variables:
            name = variable.name
            before, after = (one[:, state.slices[name]] for one in (prior, posterior))
            if (is_same := before == after).all():
                continue
            changes = variable.expand(np.where(is_same, np.nan, after.astype(self.kinds[name], copy=False)))
            if packing := self.in_place.get(name):
                checksum = 0
                codes = packing.codes_within(changes, *variable.bounds)
                for stored, own, is_new in zip(self._map_members(name, tile), codes, ~np.isnan(codes), strict=True):
                    np.copyto(stored, own, where=is_new)
                    checksum += _checksum(stored)
                saved[name] = checksum, packing.count_beyond(changes)
            else:
                with atomic(self._raw_file(name, tile), durable=False) as temporary:
                    changes.tofile(temporary)
                saved[name] = sum(map(_checksum, changes)), 0
        return saved

    def is_intact(self, tile: int, saved: dict[str, tuple[int, int]]) -> bool:
        """Tell whether all that an earlier run wrote of a tile is still there, given what `save` returned then."""
        try:
            return all(sum(map(_checksum, self._map_members(name, tile))) == own[0] for name, own in saved.items())
        except (OSError, ValueError):
            return False

    def record(self, tile: int, saved: dict[str, tuple[int, int]]) -> None:
        """Add a finished tile to `changed` and `clipped`, given what `save` returned for it."""
        for name, (_, clipped) in saved.items():
            self.changed.setdefault(name, []).append(tile)
            self.clipped[name] += clipped

    @property
    def is_complete(self) -> bool:
        """Whether the tiles wrote every change in place, and no `checksum` or `actual_range` needs renewing."""
        return bool(self.changed) and all(
            name in self.in_place and not any(file.is_summarised for file in self.samples.in_place[name])
            for name in self.changed
        )

    def start_flush(self) -> None:
        """Have the system begin to write the copies to the disk, while the analysis goes on to its diagnostics."""
        list(map_in_threads(start_flush, list(self.folder.glob("posterior-*.nc"))))

    def link_copies(self, targets: list[Path]) -> list[str]:
        """Put the copies at the posterior's paths, and return the variables whose changes they hold.

        The copies also keep their own names, so that the tiles outlive a failure in the rest of the writing.
        """
        written = [name for name in self.in_place if name in self.changed]
        for file, target in enumerate(targets if written else []):
            with suppress(OSError):  # Some file systems have no links.
                target.hardlink_to(self._copy(file))
            copy_once(self._copy(file), target)
        return written

    def __call__(self, name: str, member: int) -> NDArray:
        """Put together one member's new values of a variable that is not written in place, with NaN for no change."""
        changes: NDArray = np.full(self.samples.shapes[name], np.nan, self.kinds[name])
        for tile in self.changed.get(name, ()):
            path, part = self._raw_file(name, tile), self._cut(changes, tile)
            try:
                part[...] = np.fromfile(path, part.dtype, part.size, offset=member * part.nbytes).reshape(part.shape)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"the finished tile {path} is gone or damaged; the same command makes it again"
                ) from error
        return changes
