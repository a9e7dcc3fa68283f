"""Cache what is slow to make, such as a climatology's VAE or an archive of anomalies, in a folder that jobs share.

An entry is named by a hash of all that decides it. That includes the code and the values of the user's objects, so
the cache notices when they are edited. Any number of jobs may want an entry at once: one builds it, and the others
wait and then load it.

`fingerprint` hashes such objects. A calibration uses it too, to notice that its model was edited.
"""

import copyreg
import dis
import hashlib
import logging
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, TypeVar
from weakref import ReferenceType

import torch
import xarray as xr
from filelock import FileLock, Timeout

from latentda import __version__
from latentda.storage.checkpoints import load_vae, save_checkpoint
from latentda.storage.files import STALE_LOCK, DamagedFileError, remove_partial
from latentda.storage.migrations import hash_plain_values

__all__ = ["Cache", "digest", "fingerprint"]

_STANDARD_LIBRARY = Path(dis.__file__).parent
# An xarray object of up to this many bytes is loaded, so that its values can be hashed.
_LARGEST_LOADED = 2**28
# Python keeps these in a class's dictionary, and they say nothing of what it computes.
_BOOKKEEPING = {
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "__weakref__",
    "__annotations__",
    "_abc_impl",
}

V = TypeVar("V")
_log = logging.getLogger(__name__)


def _library_source(module_name: str | None) -> bytes | None:
    """Return the source of an installed module, whose code is not followed further, or None if the module is a user's.

    The source is empty for latentda itself, and for a module with no Python file.
    """
    name = module_name or ""
    package = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None) or getattr(sys.modules.get(package), "__file__", None)
    if package == "latentda" or file is None:
        return b"" if package in {"latentda", *sys.stdlib_module_names} else None
    path = Path(file)
    if path.is_relative_to(_STANDARD_LIBRARY) or {"site-packages", "dist-packages"} & set(path.parts):
        return path.read_bytes() if path.suffix == ".py" and path.is_file() else b""
    return None


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global names that a function and those within it read."""
    yield from (one.argval for one in dis.get_instructions(code) if one.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library_function(function: FunctionType) -> bool:
    """Tell whether a function is fully described by its name in an installed module.

    A closure is not. Nor is a wrapper, which takes the module and the name of what it wraps, if either is the user's.
    """
    modules = function.__module__, function.__globals__.get("__name__")
    return "<" not in function.__qualname__ and None not in map(_library_source, modules)


def _pickled_parts(thing: Any) -> list[Any]:
    """Return what pickle would store of an object, or raise whatever error pickling it would."""
    reduce = copyreg.dispatch_table.get(type(thing))
    recipe: Any = reduce(thing) if reduce else thing.__reduce_ex__(4)
    if isinstance(recipe, str):  # Only its name would be stored, as for a function that `functools.cache` wraps.
        return [recipe, getattr(thing, "__module__", None), getattr(thing, "__dict__", None)]
    # A user's class may keep an attribute out of its pickles, though it depends on it.
    attributes = getattr(thing, "__dict__", None) if _library_source(type(thing).__module__) is None else None
    return [*recipe[:3], *(list(items or ()) for items in recipe[3:5]), attributes]


def _parts(thing: Any) -> list[Any]:
    """Return the objects that directly determine how an object behaves, such as its code, items or attributes."""
    match thing:
        case torch.Tensor() if torch.nn.parameter.is_lazy(thing):
            return [thing.requires_grad, str(thing.dtype)]
        case torch.Tensor():
            values = thing.detach().cpu().to_dense().reshape(-1).contiguous().view(torch.uint8).numpy()
            return [thing.requires_grad, str(thing.dtype), tuple(thing.shape), values]
        case xr.Dataset() | xr.DataArray() if thing.nbytes < _LARGEST_LOADED:
            return [thing.to_dict(data="array")]  # The pickle of one that is open on a file differs in each process.
        case _ if type(thing) in (dict, MappingProxyType):
            return list(thing.items())
        case _ if type(thing) in (list, tuple):
            return list(thing)
        case _ if type(thing) in (set, frozenset):
            return sorted(thing, key=repr)
        case MethodType():
            return [thing.__func__, thing.__self__]
        case ReferenceType():
            return [thing()]
        case property():
            return [thing.fget, thing.fset]
        case cached_property():
            return [thing.func]
        case staticmethod() | classmethod():
            return [thing.__func__]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        case ModuleType():
            is_own = _library_source(thing.__name__) is None
            contents = {name: one for name, one in vars(thing).items() if is_own and not name.startswith("__")}
            return [thing.__name__, str(vars(thing).get("__version__")), contents]
        case type() if _library_source(thing.__module__) is None:
            return [thing.__bases__, {name: one for name, one in vars(thing).items() if name not in _BOOKKEEPING}]
        case FunctionType() if not _is_library_function(thing):
            used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
            enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, vars(thing), used, enclosed]
        case type() | FunctionType():
            return [thing.__module__, thing.__qualname__, _library_source(thing.__module__)]
    return _pickled_parts(thing)


def fingerprint(*things: Any, with_files: bool = False) -> str:
    """Return a digest of these objects: their values, their classes' code, and all of the user's code that this names.

    It is the same in every process, and also for classes that were typed into a notebook and have no file. An object
    that cannot be pickled is known by its attributes. If it has none, as a lock has not, the digest is random.

    Args:
        things: The objects.
        with_files: Also take the size and the time of change of each file that a text or a path names. Any object that
            cannot be pickled then makes the digest random, as it may be an open file.
    """
    hasher = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}
    waiting: list[Any] = [things]
    while waiting:
        thing = waiting.pop()
        if with_files and isinstance(thing, str | Path) and os.path.isfile(thing):  # noqa: PTH113 (a text may be long)
            status = Path(thing).stat()
            hasher.update(f"{status.st_size} {status.st_mtime_ns}".encode())
        if thing is None or isinstance(thing, bool | int | float | str | bytes):
            hasher.update(thing if isinstance(thing, bytes) else repr(thing).encode())
        elif id(thing) in seen:
            hasher.update(f"as {seen[id(thing)][0]}".encode())
        else:
            if type(thing) is not tuple:  # Whether equal tuples are one object is an accident.
                seen[id(thing)] = len(seen), thing
            try:
                parts = _parts(thing)
            except Exception:
                if with_files or not getattr(thing, "__dict__", None):
                    return secrets.token_hex()
                parts = [type(thing), vars(thing)]
            hasher.update(f"{type(thing).__name__} of {len(parts)}".encode())
            waiting += parts
        hasher.update(b"\0")
    return hasher.hexdigest()


def digest(*parts: object) -> str:
    """Return a cache key for these arrays and plain settings. It differs from one release to the next."""
    return hash_plain_values(__version__, *parts)


@dataclass(frozen=True)
class Cache:
    """A folder of cached checkpoints. If `folder` is None, nothing is kept, and every entry is built anew."""

    folder: Path | None

    def fetch(
        self,
        key: str,
        build: Callable[[], V],
        load: Callable[[Path], Any] = load_vae,
        save: Callable[[Any, Path], None] = lambda vae, path: save_checkpoint(path, vae, None),
    ) -> V:
        """Load an entry, or build and save it while other jobs that want it wait.

        The lock belongs to the operating system, which frees it when its holder dies. A damaged entry is built again,
        and one that cannot be written is still used.

        Args:
            key: The entry's name, from `digest`.
            build: Makes the entry.
            load: Reads an entry from a path. The default reads a VAE.
            save: Writes an entry to a path. The default writes a VAE.
        """
        if self.folder is None:
            return build()
        path = self.folder / f"{key}.ckpt"
        if (entry := _read(path, load)) is not None:
            return entry
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / f"{key}.lock")
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            _log.warning("Waiting for another job that fills the cache. %s", STALE_LOCK % lock.lock_file)
            held = lock.acquire()
        with held:
            if (entry := _read(path, load)) is not None:
                return entry
            if path.exists():
                _log.warning("The cache entry %s is damaged, and will be rebuilt.", path)
            entry = build()
            remove_partial(self.folder, path.name)
            try:
                save(entry, path)
            except OSError as error:
                _log.warning("Going on without caching: %s", error)
            return entry


def _read(path: Path, load: Callable[[Path], Any]) -> Any:
    """Load an entry, or return None if it is absent or damaged."""
    try:
        return load(path) if path.exists() else None
    except DamagedFileError:
        return None
