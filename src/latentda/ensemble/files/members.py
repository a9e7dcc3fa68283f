"""Make the working copies of members' files that an analysis needs: joined from several files, or mended.

A model may write companion restarts with different variables, one tile for each face of its grid, or one piece for each
processor. Each member's files are joined into one, which is analysed as any other. The changes then go back into copies
of the original files.

Reading a prior may raise `WildMembersError` or `StaleRangeError`. The analysis catches that, makes mended copies, and
reads the prior again. A whole member is replaced, with the variables that are not analysed, so that the model can
restart from its posterior. The user's files are never changed.
"""

import logging
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from latentda.ensemble.files.grids import Axes
from latentda.ensemble.files.posterior import renew_attributes
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.staging import Workspace
from latentda.ensemble.member_checks import KEEP_WILD
from latentda.netcdf.conventions import RANGE_ATTRIBUTES, holds_numbers, role_of, without_keys
from latentda.netcdf.files import add_variable, copy_file, created, find_variable, opened, read_stored, walk, writable
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.settings import InputError, warn

__all__ = [
    "TILE",
    "StaleRangeError",
    "WildMembersError",
    "group_by_member",
    "join_files",
    "remove_valid_range",
    "replace_member_files",
    "split_changes",
]

TILE = "tile"
_TILE_NUMBER = re.compile(r"tile(\d+)")
_PIECE_NUMBER = re.compile(r"[._]\d+(?=(\.nc4?)?$)")


class _Place(NamedTuple):
    """The place of a piece along one dimension: the whole domain's size, its start, and its halo before and after."""

    size: int
    start: int
    halo: tuple[int, int] = (0, 0)


def _read_decomposition(dataset: Any, path: Path) -> dict[str, _Place]:
    """Return where a processor's piece lies along each dimension, or nothing if the file holds a whole domain.

    The places come from the attributes of NEMO, or those of FMS, which MOM6 and SIS2 use.
    """
    attributes = dataset.__dict__
    if "partition" in attributes and _PIECE_NUMBER.search(path.name):
        raise InputError(f"{path} is one piece of a domain, in a layout that we cannot join: join them with ncjoin")
    if attributes.get("DOMAIN_number_total", 1) > 1:
        halos = [attributes.get(f"DOMAIN_halo_size_{end}", (0, 0)) for end in ("start", "end")]
        by_axis = zip("xy", attributes["DOMAIN_size_global"], attributes["DOMAIN_position_first"], *halos, strict=False)
        return {dim: _Place(int(size), int(first) - 1, (before, after)) for dim, size, first, before, after in by_axis}
    places = {}
    for dim in dataset.dimensions.keys() & dataset.variables.keys():
        if np.size(span := dataset[dim].__dict__.get("domain_decomposition")) == 4:
            places[dim] = _Place(int(span[1] - span[0]) + 1, int(span[2] - span[0]))
    return places if any(place.size > len(dataset.dimensions[dim]) for dim, place in places.items()) else {}


def _fields_in(path: Path) -> set[str]:
    """Return the names of a file's variables that have two dimensions or more and are not horizontal coordinates."""
    with opened(path) as dataset:
        return {name for name, one in dataset.variables.items() if one.ndim >= 2 and not role_of(one)}


def group_by_member(paths: list[Path]) -> list[list[Path]]:
    """Group files into one list for each member, and refuse members with unequal numbers of files.

    Pieces and tiles go together if their names differ only in the piece's or the tile's number. All the files of a
    folder go together if they hold mostly different variables.
    """
    if len(paths) == 1:
        return [paths]
    with opened(paths[0]) as dataset:
        is_piece = bool(_read_decomposition(dataset, paths[0]))
    wholes = defaultdict[Path, list[Path]](list)
    for path in paths:
        name = _PIECE_NUMBER.sub("", path.name) if is_piece else path.name
        wholes[path.with_name(_TILE_NUMBER.sub(TILE, name))].append(path)
    first, *others = wholes.values()
    beside = next((own for own in others if own[0].parent == first[0].parent), None)
    if beside is not None:
        ours = _fields_in(first[0])
        theirs = _fields_in(beside[0])
        if ours - theirs and theirs - ours and 2 * len(ours & theirs) < len(ours | theirs):
            wholes.clear()
            for path in paths:
                wholes[path.parent].append(path)
    members = list(wholes.values())
    if odd := [own for own in members if len(own) != len(members[0])]:
        raise InputError(f"the member of {odd[0][0]} has {len(odd[0])} files, and that of {paths[0]} {len(members[0])}")
    return members


def _domain_name(path: Path) -> str:
    """Return the name that a file shares with the other pieces and tiles of its domain."""
    return _TILE_NUMBER.sub(TILE, _PIECE_NUMBER.sub("", path.name))


class _Part(NamedTuple):
    """A variable of one file, whose values at `own_index` lie at `joined_index` in a variable of these `sizes`."""

    variable: Any
    sizes: dict[str, int]
    joined_index: tuple[Any, ...]
    own_index: tuple[slice, ...]


class _Member:
    """The files of one member.

    Attributes:
        tiles: The numbers in the names of its tiles.
        owners: For each variable, the `_domain_name` of the first companion that holds it.
    """

    def __init__(self, paths: list[Path]) -> None:
        self.tiles = list(dict.fromkeys(found[1] for path in paths if (found := _TILE_NUMBER.search(path.name))))
        self.owners: dict[str, str] = {}
        for path in paths:
            with opened(path) as dataset:
                self.owners = dict.fromkeys(dataset.variables, _domain_name(path)) | self.owners

    def parts(self, dataset: Any, path: Path, with_halo: bool) -> Iterator[_Part]:
        """Yield the variables that one of the member's files contributes, with their places in the joined file.

        Args:
            dataset: The open file. It is set to read and write values as they are stored, with no unpacking.
            path: Its path, whose name gives its tile.
            with_halo: Whether a piece's halo, which overlaps its neighbours, counts as part of it.
        """
        if dataset.groups:
            raise InputError(f"{path} is one of several files of a member, and has groups: join those files yourself")
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        places = _read_decomposition(dataset, path)
        tile = _TILE_NUMBER.search(path.name)
        for name, variable in dataset.variables.items():
            sizes = []
            index: list[Any] = []
            own_index = []
            for dim, length in zip(variable.dimensions, variable.shape, strict=True):
                size, start, halo = places.get(dim, _Place(length, 0))
                before, after = (0, 0) if with_halo else halo
                sizes.append((dim, size))
                index.append(slice(start + before, start + length - after))
                own_index.append(slice(before, length - after))
            if len(self.tiles) > 1 and tile and variable.ndim >= 2 and holds_numbers(variable):
                sizes.insert(-2, (TILE, len(self.tiles)))
                index.insert(-2, self.tiles.index(tile[1]))
            if self.owners[name] == _domain_name(path):
                yield _Part(variable, dict(sizes), tuple(index), tuple(own_index))


def _add_joined(joined: Any, variable: Any, sizes: dict[str, int]) -> None:
    """Add a variable like a piece's, but of these sizes. Companions may give one name to dimensions that differ."""
    dims = [
        dim if len(joined.dimensions.get(dim, range(size))) == size else f"n{size}_{dim}" for dim, size in sizes.items()
    ]
    attributes = without_keys(variable.__dict__, ("checksum", "domain_decomposition"))
    add_variable(joined, variable.name, variable.dtype, dims, list(sizes.values()), attributes)


def join_files(paths: list[Path], target: Path) -> Path:
    """Join a member's files into `target`, and return that. Absent pieces, such as those of only land, leave gaps."""
    member = _Member(paths)
    target.parent.mkdir(parents=True, exist_ok=True)
    with created(target) as joined:
        for path in paths:
            with opened(path) as dataset:
                attributes = dataset.__dict__
                stated = attributes.get("DOMAIN_number_total", attributes.get("NumFilesInSet", 1))
                if stated > (count := sum(_domain_name(one) == _domain_name(path) for one in paths)):
                    warn(
                        f"{_domain_name(path)} has {count} of its {stated} pieces, and the others are taken to be land"
                    )
                own = {key: value for key, value in attributes.items() if not key.startswith("DOMAIN_")}
                joined.setncatts(own | joined.__dict__)
                for variable, sizes, index, own_index in member.parts(dataset, path, with_halo=False):
                    if variable.name not in joined.variables:
                        _add_joined(joined, variable, sizes)
                    joined[variable.name][index or ...] = variable[own_index or ...]
    return target


def split_changes(prior: Path, posterior: Path, sources: list[Path], targets: list[Path]) -> None:
    """Write a member's posterior as copies of its original files, in which only the changed values are replaced.

    Args:
        prior: The member's joined prior, from `join_files`.
        posterior: The posterior of that joined file.
        sources: The member's original files.
        targets: The file to write for each of them.
    """
    member = _Member(sources)
    with opened(prior) as before, opened(posterior) as after:
        for source, target in zip(sources, targets, strict=True):
            shutil.copyfile(source, target)
            with opened(source) as original, writable(target) as copy:
                for variable, _, index, _ in member.parts(copy, source, with_halo=True):
                    if not holds_numbers(variable) or not variable.ndim:
                        continue
                    old, new = (read_stored(file[variable.name], index) for file in (before, after))
                    if (changed := (old != new) & ~(np.isnan(old) & np.isnan(new))).any():
                        variable[...] = np.where(changed, new, variable[...])
                        renew_attributes(original[variable.name], variable)


_log = logging.getLogger(__name__)


class StaleRangeError(InputError):
    """The error raised when real values of a `variable` lie beyond its valid range, and so read as missing.

    That happens when members inherit the range from a field that was then perturbed.
    """

    def __init__(self, message: str, variable: str = "") -> None:
        super().__init__(message)
        self.variable = variable


class WildMembersError(InputError):
    """The error raised when some members have blown up.

    Attributes:
        fields: The members' files.
        wild: For the index of each such member, a sentence that names it and says what it reaches.
    """

    def __init__(self, fields: FieldFiles, wild: dict[int, str]) -> None:
        super().__init__(f"{wild[min(wild)]}. Has it blown up, or is it in another unit? {KEEP_WILD}")
        self.fields = fields
        self.wild = wild


def _writable_copy(path: File, source: File, work: Workspace) -> File:
    """Return a copy of `source` that takes the place of `path`, and may be written to."""
    if isinstance(path, MemoryFile):
        assert isinstance(source, MemoryFile)
        return MemoryFile(source.dataset.assign_coords(path.dataset.coords), path.name, source.unpacked)
    folder = (work.scratch / "mended").resolve()
    target = path.resolve().parent / path.name
    if not target.is_relative_to(folder):  # The copy keeps the file's folders, which tell a member's files apart.
        target = folder.joinpath(*target.parts[1:])
    target.parent.mkdir(parents=True, exist_ok=True)
    return target if source == target else copy_file(source, target)


def remove_valid_range(name: str, paths: Sequence[File], work: Workspace) -> list[File]:
    """Return copies of some files, made in the workspace, in which the variable `name` has no valid range."""
    _log.info("The members of %s scatter across the ends of its valid range, so that is dropped.", name)
    copies = [_writable_copy(path, path, work) for path in paths]
    for copy in copies:
        with writable(copy) as dataset:
            if (variable := find_variable(dataset, name, copy, required=False)) is not None:
                for key in variable.__dict__.keys() & RANGE_ATTRIBUTES:
                    variable.delncattr(key)
    return copies


def _copy_within(path: File, axes: Axes, donor: int, target: int) -> None:
    """Copy one member of a file over another, in every variable but the members' own coordinate.

    `donor` and `target` count the members within this file, which lie along the samples of the `axes`.
    """
    dims = axes.samples
    places = [replace(axes, fixed={}).at(member).fixed for member in (donor, target)]
    with writable(path) as dataset:
        for variable in walk(dataset):
            if set(dims) <= set(variable.dimensions) and variable.name not in dims:
                read, written = (tuple(one.get(dim, slice(None)) for dim in variable.dimensions) for one in places)
                variable[written] = read_stored(variable, read)


def replace_member_files(
    error: WildMembersError, members: Sequence[Sequence[File]], work: Workspace
) -> tuple[dict[File, File], dict[int, int]]:
    """Make copies of the files that hold wild members, in which sound members take their places.

    Args:
        error: The error that names the wild members. It is raised if too few members are sound.
        members: The files of each member, or of each ensemble of several members.
        work: Where to write the copies of files on the disk.

    Returns:
        The copy that stands in for each file, and the index of the donor of each wild member.
    """
    fields = error.fields
    counts = np.diff(fields.starts)
    owners = np.repeat(np.arange(len(counts)), counts)
    sound = [member for member in range(len(fields)) if member not in error.wild]
    copies: dict[File, File] = {}
    donors = {}
    for member, words in sorted(error.wild.items()):
        own = owners[member]
        is_alone = counts[own] == 1
        suited = [one for one in sound if (counts[owners[one]] == 1 if is_alone else owners[one] == own)]
        if not suited:
            raise error
        donors[member] = donor = suited[0]
        sound.remove(donor)
        for path, source in zip(members[own], members[owners[donor]], strict=True):
            if path not in copies:
                copies[path] = _writable_copy(path, source, work)
            if not is_alone:
                first = fields.starts[own]
                _copy_within(copies[path], fields.axes[own][fields.names[0]], donor - first, member - first)
        warn(f"{words}. It has blown up or is in another unit, and a copy of member {donor} replaces it. {KEEP_WILD}")
    return copies, donors
