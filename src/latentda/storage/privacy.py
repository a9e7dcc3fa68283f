"""Keep what is private in a job's inputs private in its outputs.

`restrict_permissions` gives new files no wider permissions than the inputs have. `hide_environment` keeps the values of
environment variables, which a config may refer to, out of the configs and results that are stored.
"""

import hashlib
import os
import re
import stat
import threading
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any

from latentda.netcdf.files import find_files

__all__ = ["apply_umask", "hide_environment", "hiding_environment", "named_files", "restrict_permissions"]

# A shorter value is no secret, and hiding it would garble every number and word that contains it.
_SHORTEST_HIDDEN = 4
# A value of this length is hidden even inside a longer word.
_DISTINCTIVE = 8

# Each running job has an entry here, with the name of each variable that it hides by its value.
_hidden: list[dict[str, str]] = []
# All threads share one umask. This list holds the user's own, and then the bits that each running job denies.
_umasks: list[int] = []
_umasks_lock = threading.Lock()


def named_files(value: Any) -> Iterator[Path]:
    """Yield the files that a setting names: as a path or a pattern, a dictionary with a `path`, or a list of those."""
    if isinstance(value, str | os.PathLike):
        yield from find_files(os.fspath(value), required=False)
    elif isinstance(value, dict):
        yield from named_files(value.get("path"))
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from named_files(entry)


def _denied_access(path: Path, output: Path) -> int:
    """Return the permission bits that an output must lack, so that only those who can read `path` can read it."""
    home = next(folder for folder in (output, *output.parents) if folder.is_dir())
    group = home.stat().st_gid if home.stat().st_mode & stat.S_ISGID else os.getegid()
    # A closed folder keeps an input private too, unless the output lies in the same one.
    gates = [(folder, stat.S_IXGRP, stat.S_IXOTH) for folder in path.parents if not output.is_relative_to(folder)]
    denied = 0
    for gate, by_group, by_others in [(path, stat.S_IRGRP, stat.S_IROTH), *gates]:
        status = gate.stat()
        if not status.st_mode & by_others:
            denied |= stat.S_IRWXO
        if not status.st_mode & (by_group if status.st_gid == group else by_others):
            denied |= stat.S_IRWXG
    return denied


@contextmanager
def restrict_permissions(inputs: Iterable[Path], output: Path) -> Iterator[None]:
    """Narrow the umask, so that no new file is more widely readable than the least readable of the inputs.

    The umask also reaches the files of libraries and of the user's model.

    Args:
        inputs: The files from which the outputs are made. Those that do not exist are ignored.
        output: The file or folder that is to be written.
    """
    denied = 0
    for path in filter(Path.exists, inputs):
        denied |= _denied_access(path.resolve(), output.resolve())
    if not denied:
        yield
        return
    with _umasks_lock:
        if not _umasks:
            _umasks.append(os.umask(0o077))
        _umasks.append(denied)
        os.umask(reduce(or_, _umasks))
    try:
        yield
    finally:
        with _umasks_lock:
            del _umasks[_umasks.index(denied, 1)]
            os.umask(reduce(or_, _umasks))
            if len(_umasks) == 1:
                _umasks.clear()


def apply_umask(path: Path) -> None:
    """Remove from a file or folder the permissions that any running `restrict_permissions` denies.

    That is needed for one that was made before that block began, or by another process.
    """
    for denied in _umasks[1:]:
        if (status := path.stat()).st_mode & denied and status.st_uid == os.geteuid():
            path.chmod(stat.S_IMODE(status.st_mode) & ~denied)


@contextmanager
def hiding_environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Make `hide_environment` hide these environment variables' values, given as {name: value}, within the block."""
    names = {value: name for name, value in variables.items() if len(value) >= _SHORTEST_HIDDEN}
    _hidden.append(names)
    try:
        yield
    finally:
        _hidden.remove(names)


def hide_environment(tree: Any, with_checksum: bool = False) -> Any:
    """Replace each value that `hiding_environment` has registered by `${oc.env:NAME}`.

    Args:
        tree: Text, or nested dictionaries and lists. What stands under a key `_target_` is left as it is.
        with_checksum: Add 32 bits of a slow hash of the value, which show if it changes.
    """
    if not (names := ChainMap(*_hidden)):
        return tree
    if isinstance(tree, dict):
        return {key: one if key == "_target_" else hide_environment(one, with_checksum) for key, one in tree.items()}
    if isinstance(tree, list | tuple):
        return [hide_environment(value, with_checksum) for value in tree]
    if not isinstance(tree, str):
        return tree

    def placeholder(found: re.Match[str]) -> str:
        name = names[found[0]]
        if not with_checksum:
            return f"${{oc.env:{name}}}"
        checksum = hashlib.scrypt(os.fsencode(found[0]), salt=name.encode(), n=2**14, r=8, p=1, dklen=4)
        return f"${{oc.env:{name}}}#{checksum.hex()}"

    patterns = [
        re.escape(value) if len(value) >= _DISTINCTIVE else rf"(?<![^\W_]){re.escape(value)}(?![^\W_])"
        for value in sorted(names, key=len, reverse=True)
    ]
    return re.sub("|".join(patterns), placeholder, tree)
