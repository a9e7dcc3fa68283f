"""Cache what is slow to make, such as a climatology's VAE or an archive of anomalies, in a folder that jobs share.

An entry is named by a hash of all that decides it. That includes the code and the values of the user's objects, so
the cache notices when they are edited. Any number of jobs may want an entry at once: one builds it, and the others
wait and then load it.
"""

import dis
import hashlib
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np
import torch
from filelock import FileLock, Timeout

from latentda import __version__
from latentda.storage.checkpoints import load_vae, save_checkpoint
from latentda.storage.files import STALE_LOCK, DamagedFileError, remove_partial
from latentda.storage.migrations import hash_plain_values

__all__ = ["Cache", "digest", "fingerprint"]

_STANDARD_LIBRARY = Path(dis.__file__).parent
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
    name = module_name or "builtins"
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


def _parts(thing: Any) -> list[Any]:
    """Return the objects that directly determine how an object behaves, such as its code, items or attributes."""
    match thing:
        case torch.Tensor() if torch.nn.parameter.is_lazy(thing):
            return [thing.requires_grad, str(thing.dtype)]
        case torch.Tensor():
            values = thing.detach().cpu().to_dense().reshape(-1).contiguous().view(torch.uint8).numpy()
            return [thing.requires_grad, str(thing.dtype), tuple(thing.shape), values]
        case np.ndarray():
            return [thing.shape, thing.tolist() if thing.dtype.hasobject else thing.tobytes()]
        case Mapping():
            return list(thing.items())
        case list() | tuple():
            return list(thing)
        case set() | frozenset():
            return sorted(thing, key=repr)
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case MethodType():
            return [thing.__func__, thing.__self__]
        case property():
            return [thing.fget]
        case staticmethod() | classmethod():
            return [thing.__func__]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case ModuleType():
            is_own = _library_source(thing.__name__) is None
            contents = {name: one for name, one in vars(thing).items() if is_own and not name.startswith("__")}
            return [thing.__name__, str(vars(thing).get("__version__")), contents]
        case type() | FunctionType() if (source := _library_source(thing.__module__)) is not None:
            return [thing.__module__, thing.__qualname__, source]
        case type():
            return [thing.__bases__, {name: one for name, one in vars(thing).items() if name not in _BOOKKEEPING}]
        case FunctionType():
            used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
            enclosed = [cell.cell_contents for cell in thing.__closure__ or ()]
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, enclosed]
    attributes = getattr(thing, "__dict__", None)
    if attributes or (attributes is not None and type(thing).__repr__ is object.__repr__):
        return [type(thing), attributes]
    return [type(thing), repr(thing)]  # If that text holds an address, the object misses the cache, which is safe.


def fingerprint(*things: Any) -> str:
    """Return a digest of these objects: their values, their classes' code, and all of the user's code that this names.

    It is the same in every process, and also for classes that were typed into a notebook and have no file.
    """
    hasher = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}
    waiting: list[Any] = [things]
    while waiting:
        thing = waiting.pop()
        if thing is None or isinstance(thing, bool | int | float | str | bytes):
            hasher.update(thing if isinstance(thing, bytes) else repr(thing).encode())
        elif id(thing) in seen:
            hasher.update(f"as {seen[id(thing)][0]}".encode())
        else:
            if not isinstance(thing, tuple):  # Whether equal tuples are one object is an accident.
                seen[id(thing)] = len(seen), thing
            parts = _parts(thing)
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
