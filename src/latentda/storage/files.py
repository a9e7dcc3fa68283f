"""Write files safely: atomically, under a lock where jobs could collide, and never over an input.

Every format of latentda is written through `atomic`, so a job that is killed leaves the old file or the new one, and
never a part. The readers here turn a damaged file into an error that names it.
"""

import glob
import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from latentda.settings import InputError
from latentda.storage.migrations import check_format, format_header

__all__ = [
    "STALE_LOCK",
    "DamagedFileError",
    "atomic",
    "check_outputs",
    "flush",
    "flushing",
    "locked",
    "read_json",
    "reading_zip",
    "remove_partial",
    "start_flush",
    "write_json",
    "write_text",
]

STALE_LOCK = "If there is none, it was killed on a file system that has no flock: delete %s"
_PARTIAL = ".partial"


class DamagedFileError(InputError):
    """The error raised for a file that is cut short, altered, or holds more than arrays and plain values."""


def flush(path: Path) -> None:
    """Wait until a file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def flushing(paths: Sequence[Path]) -> Iterator[None]:
    """Flush some files to the disk in the background, and wait for that at the end of the block."""
    with ThreadPoolExecutor(1) as pool:
        flushed = pool.map(flush, paths)
        yield
        list(flushed)


def start_flush(path: Path) -> None:
    """Have the system begin to write a file to the disk, where it can, so that a later `flush` waits less."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block ends without error.

    Args:
        path: The file to write. Its folder is created if need be.
        durable: Whether to flush the file to the disk before it replaces `path`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}{_PARTIAL}")
    try:
        yield temporary
        if durable:
            flush(temporary)
        temporary.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF and torch report a full disk as RuntimeError.
        raise OSError(f"could not write {path} (is the disk full?): {error}") from error
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, holder: str) -> Iterator[None]:
    """Hold the lock file `path`. If another process holds it, raise at once, with `holder` as the message."""
    try:
        lock = FileLock(path).acquire(blocking=False)
    except Timeout:
        raise InputError(f"{holder}. {STALE_LOCK % path}") from None
    with lock:
        yield


def remove_partial(folder: Path, name: str = "") -> None:
    """Delete the temporary files that killed writers have left in a folder, for the targets that start with `name`.

    The caller must hold the lock on those targets, so that no living writer's file is deleted.
    """
    for path in folder.glob(f".{glob.escape(name)}*{_PARTIAL}"):
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write JSON atomically, under the header of the format `kind`."""
    write_text(path, json.dumps(format_header(kind) | content, indent=1) + "\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    """Read a JSON file of the format `kind`, and refuse another format or a newer version."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    check_format(path, content, kind)
    return content


@contextmanager
def reading_zip(path: Path, expected: str) -> Iterator[zipfile.ZipFile]:
    """Open a NumPy or torch file as a zip archive, and report any failure in the block as a `DamagedFileError`.

    A `PermissionError` passes unchanged. `expected` says in words what the file should be, for the message.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except PermissionError:
        raise
    except Exception as error:
        raise DamagedFileError(f"{path} is damaged, or is not {expected}") from error


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse an output that is one of the inputs or is not a regular file, or that exists if `overwrite` is false."""
    for output in filter(Path.exists, outputs):
        if any(path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{output} is an input, and inputs are never modified: choose another output")
        if not output.is_file():
            raise InputError(f"{output} is not a regular file: choose another output")
        if not overwrite:
            raise InputError(f"{output} exists: add overwrite=true to replace it")
