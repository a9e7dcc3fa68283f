"""Replace the members of files that have blown up by copies of sound ones.

A whole member is replaced, with the variables that are not analysed, so that the model can restart from its posterior.
"""

import shutil
from pathlib import Path

import numpy as np

from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.wild import KEEP_WILD
from latentda.netcdf.files import walk
from latentda.netcdf.writable import writable
from latentda.settings import InputError, warn

__all__ = ["WildMembersError", "replace_member_files"]


class WildMembersError(InputError):
    """Some members have blown up.

    Attributes:
        fields: The members' files.
        wild: For the index of each such member, a sentence that names it and says what it reaches.
    """

    def __init__(self, fields: FieldFiles, wild: dict[int, str]) -> None:
        super().__init__(f"{wild[min(wild)]}. Has it blown up, or is it in another unit? {KEEP_WILD}")
        self.fields = fields
        self.wild = wild


def _copy_within(path: Path, dims: tuple[str, ...], shape: tuple[int, ...], donor: int, target: int) -> None:
    """Copy one member of a file over another, in every variable but the members' own coordinate."""
    places = [dict(zip(dims, np.unravel_index(index, shape), strict=True)) for index in (donor, target)]
    with writable(path) as dataset:
        for variable in walk(dataset):
            if set(dims) <= set(variable.dimensions) and variable.name not in dims:
                variable.set_auto_maskandscale(False)
                read, written = (tuple(one.get(dim, slice(None)) for dim in variable.dimensions) for one in places)
                variable[written] = variable[read]


def replace_member_files(
    error: WildMembersError, members: list[list[Path]], folder: Path
) -> tuple[dict[Path, Path], dict[int, int]]:
    """Write copies of the files that hold wild members, in which sound members take their places.

    Args:
        error: The error that names the wild members. It is raised if too few members are sound.
        members: The files of each member, or of each ensemble of several members.
        folder: Where to write the copies.

    Returns:
        The copy that stands in for each file, and the index of the donor of each wild member.
    """
    fields = error.fields
    counts = np.diff(fields.starts)
    owners = np.repeat(np.arange(len(counts)), counts)
    sound = [member for member in range(len(fields)) if member not in error.wild]
    copies: dict[Path, Path] = {}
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
            if path not in copies:  # The copy keeps the file's folders, by which a member's files are told apart.
                copies[path] = folder.joinpath(*path.resolve().parent.parts[1:], path.name)
                copies[path].parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, copies[path])
            if not is_alone:
                axes = fields.axes[own][fields.names[0]]
                first = fields.starts[own]
                _copy_within(copies[path], axes.samples, axes.shape(axes.samples), donor - first, member - first)
        warn(f"{words}. It has blown up or is in another unit, and a copy of member {donor} replaces it. {KEEP_WILD}")
    return copies, donors
