"""Find and open users' netCDF files, read their values with NaN for what is missing, and write to them.

Both a model's ensemble and files of observations go through these functions. The netCDF library keeps its state for the
whole process, so a thread holds `LIBRARY_LOCK` for as long as it has a file open. That library reads whatever lies
beyond the end of a netCDF-3 file as zeros, so such a file's size is checked against its header. A plain HDF5 file,
which it can read but not write, is changed through h5py.
"""

import glob
import json
import math
import os
import re
import shlex
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from latentda.netcdf.conventions import RANGE_ATTRIBUTES, holds_numbers, without_keys
from latentda.netcdf.in_memory import File, MemoryFile
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError
from latentda.state.description import Packing

__all__ = [
    "MANIFEST",
    "add_variable",
    "copy_file",
    "created",
    "expected_size",
    "find_files",
    "find_missing",
    "find_variable",
    "is_netcdf",
    "join_characters",
    "match_name",
    "opened",
    "packing_of",
    "path_of",
    "read_stored",
    "read_values",
    "refuse_other_formats",
    "release_library_lock",
    "walk",
    "writable",
]

_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))

# A folder of members lists them in this file, so that they can be told from any other files in it.
MANIFEST = ".latentda.members"
_SIGNATURES = (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5")
_DEFAULT_FILL = 9e36
# How other formats begin, and what to do with such a file.
_OTHER_FORMATS = {
    rb".*GRIB...[\1\2]": "a GRIB file. Convert it with: cdo -f nc4 copy {files}",
    rb".*BUFR...[\2-\4]": "a BUFR file. Convert it to IODA with JEDI's bufr2ioda, or to a table with pdbufr",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it with: h4tonccf_nc4 {files}",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0|\x1f\x8b": "a spreadsheet or an archive: save it as CSV, or unpack it",
}
# A WMO message may follow the heading of its bulletin.
_BULLETIN_BYTES = 128


def _padded(size: int) -> int:
    return size + -size % 4


def expected_size(path: Path) -> int:
    """Return the byte at which the last value ends, by the header of a CDF-1, CDF-2 or CDF-5 file.

    Raises:
        EOFError: If the header itself is cut.
    """
    with path.open("rb") as file:
        version = file.read(4)[3]
        count_bytes = 8 if version == 5 else 4

        def read_number(size: int = count_bytes) -> int:
            if len(raw := file.read(size)) < size:
                raise EOFError
            return int.from_bytes(raw, "big")

        def entries() -> Iterator[None]:
            """Yield once for each entry of a list in the header, with the file positioned after its name."""
            read_number(4)
            for _ in range(read_number()):
                file.seek(_padded(read_number()), 1)
                yield

        def skip_attributes() -> None:
            for _ in entries():
                file.seek(_padded(_TYPE_SIZES[read_number(4)] * read_number()), 1)

        records = read_number()
        lengths = [read_number() for _ in entries()]
        skip_attributes()
        fixed: list[tuple[int, int]] = []
        by_record: list[tuple[int, int]] = []
        for _ in entries():
            shape = [lengths[read_number()] for _ in range(read_number())]
            skip_attributes()
            size = _TYPE_SIZES[read_number(4)] * math.prod(length or 1 for length in shape)
            read_number()  # This is the padded size, which overflows for a large variable.
            start = read_number(4 if version == 1 else 8)
            (by_record if shape[:1] == [0] else fixed).append((start, size))
    ends = [start + size for start, size in fixed]
    is_streaming = records == 256**count_bytes - 1
    if by_record and records and not is_streaming:
        record = by_record[0][1] if len(by_record) == 1 else sum(_padded(size) for _, size in by_record)
        ends += [start + (records - 1) * record + size for start, size in by_record]
    return max(ends, default=0)


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def refuse_other_formats(path: Path) -> None:
    """Refuse zarr, GRIB, BUFR, HDF4, a spreadsheet or an archive, with an error that says how to convert it."""
    files = shlex.join([str(path), f"{path.with_suffix('')}.nc"]) if path.name else shlex.quote(str(path))
    if _is_zarr(path):
        script = "import sys, xarray; xarray.open_zarr(sys.argv[1]).to_netcdf(sys.argv[2])"
        raise InputError(f"{path} is a zarr store. Convert it with: python -c '{script}' {files}")
    if path.is_file():
        with path.open("rb") as file:
            opening = file.read(_BULLETIN_BYTES)
        for pattern, advice in _OTHER_FORMATS.items():
            if not opening.startswith(_SIGNATURES) and re.match(pattern, opening, re.DOTALL):
                raise InputError(f"{path} is {advice.format(files=files)}")


def _natural_sort_key(path: Path) -> list[list[Any]]:
    """Return a sort key that compares the numbers in a path by value, so that `mem2` comes before `mem10`."""
    pieces = [re.split(r"([0-9]+)", part) for part in path.parts]
    return [[int(piece) if index % 2 else piece for index, piece in enumerate(own)] for own in pieces]


def _listed_members(folder: Path) -> list[Path]:
    """Return the members that a folder's manifest lists, and any whose names differ from those only in a number."""
    with suppress(OSError, ValueError, KeyError):
        listed = [Path(name).parts for name in json.loads((folder / MANIFEST).read_bytes())["members"]]
        shapes = {(re.sub(r"\d+", "0", first), Path(*rest)) for first, *rest in listed}
        entries = [(re.sub(r"\d+", "0", entry.name), entry) for entry in folder.iterdir()]
        found = [entry / rest for own, entry in entries for shape, rest in shapes if own == shape]
        return list(filter(Path.is_file, found))
    return []


def _find_within(folder: Path, within: Sequence[str]) -> list[Path]:
    """Return the files of a folder that match the first of the patterns `within` that has any match.

    With no patterns, return the folder's ensemble. For a job's folder, that is its latest analysis or its posterior.
    Otherwise it is the members in the manifest, or else the `.nc` files in the folder or one level below it.
    """
    if not within:
        if (folder / "job.json").is_file():
            if (folder / "latest").is_dir():
                folder /= "latest"
            elif (posterior := folder / "posterior.nc").is_file():
                return [posterior]
        if members := _listed_members(folder):
            return members
    for pattern in within or ("*.nc", "[!.]*/*.nc"):
        if matches := list(folder.glob(pattern)):
            return matches
    return []


def _match(pattern: Path) -> list[Path]:
    """Return the matches of a glob pattern. Its brackets are part of a name, wherever such a name exists."""
    base = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    rest = str(pattern.relative_to(base))
    names = glob.glob(rest.replace("[", "[[]"), root_dir=base) or glob.glob(rest, root_dir=base)  # noqa: PTH207
    return [base / name for name in names]


def find_files(
    patterns: str | Sequence[str], kind: str = "netCDF file", required: bool = True, within: Sequence[str] = ()
) -> list[Path]:
    """Return the files that a path, a folder, a glob pattern or a list of them names.

    A list keeps its order. Within each entry, the numbers in the names are sorted by their value. A file that is named
    twice is refused.

    Args:
        patterns: One path, folder or glob pattern, or several.
        kind: What the error calls a file that is not found.
        required: Whether an entry that matches nothing is an error.
        within: The glob patterns to try in turn within a folder. By default a folder stands for its ensemble of netCDF
            files.
    """
    found: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        path = Path(pattern).expanduser()
        if path.is_file() or _is_zarr(path):
            matches = [path]
        else:
            matches = sorted(_find_within(path, within) if path.is_dir() else _match(path))
        matches.sort(key=_natural_sort_key)
        if not matches and required:
            raise InputError(f"{pattern}: no such {kind}")
        found += matches
    if (required and not found) or len(set(map(os.path.realpath, found))) < len(found):
        raise InputError(f"{patterns} must name at least one file, and each only once")
    return found


def match_name(name: str, names: Sequence[Any]) -> str | None:
    """Return the name if it is among `names`, or else the only one that differs from it just in case, or None."""
    matches = [name] if name in names else [str(other) for other in names if str(other).casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else None


def is_netcdf(path: File) -> bool:
    """Return whether a file is a Dataset in memory, or begins with the signature of netCDF-3 or HDF5."""
    if isinstance(path, MemoryFile):
        return True
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def _check_not_truncated(path: Path) -> None:
    """Refuse a netCDF-3 file that is shorter than its header says."""
    try:
        expected = expected_size(path)
    except (EOFError, LookupError):
        raise InputError(f"{path} is damaged: its header is cut short") from None
    if (size := path.stat().st_size) < expected:
        raise InputError(f"{path} is damaged: it has {size:,} of its {expected:,} bytes. Was it copied whole?")


@contextmanager
def _opened_on_disk(path: Path) -> Iterator[Any]:
    """Open a netCDF file for reading, and turn the library's errors into ones that name the file."""
    refuse_other_formats(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        dataset = netCDF4.Dataset(path.absolute())
    except OSError as error:
        raise InputError(f"{path} is damaged, or is not a readable netCDF file: {error.strerror or error}") from error
    with dataset:
        if dataset.data_model.startswith("NETCDF3"):
            _check_not_truncated(path)
        try:
            yield dataset
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise InputError(f"{path} is damaged: {error}") from error


@contextmanager
def opened(path: File) -> Iterator[Any]:
    """Open a local netCDF 3 or 4 file, or a Dataset in memory, for reading. A damaged file is refused.

    Other threads wait to open their files until this one is closed.
    """
    with LIBRARY_LOCK, path.open() if isinstance(path, MemoryFile) else _opened_on_disk(path) as dataset:
        yield dataset


@contextmanager
def release_library_lock() -> Iterator[None]:
    """Release the netCDF lock for a while, so that other threads can work while this thread's one open file is idle.

    A generator that has a file open must yield within this context, or it would keep the lock while it is suspended.
    """
    LIBRARY_LOCK.release()
    try:
        yield
    finally:
        LIBRARY_LOCK.acquire()


@contextmanager
def created(path: Path | str, **options: Any) -> Iterator[Any]:
    """Open a new netCDF file for writing. The `options` go to `netCDF4.Dataset`."""
    with LIBRARY_LOCK, netCDF4.Dataset(path, "w", **options) as dataset:
        yield dataset


def copy_file(source: File, target: Path) -> Path:
    """Copy a file to the disk, from there or from memory, and return the target."""
    return source.save(target) if isinstance(source, MemoryFile) else shutil.copyfile(source, target)


def walk(group: Any) -> Iterator[Any]:
    """Yield the variables of a group, and then those of all the groups within it."""
    yield from group.variables.values()
    for child in group.groups.values():
        yield from walk(child)


def path_of(variable: Any) -> str:
    """Return a variable's path in its file: `name` in the root group, and `group/name` in any other."""
    return f"{variable.group().path}/{variable.name}".lstrip("/")


def find_variable(dataset: Any, name: str, path: File, required: bool = True) -> Any:
    """Return a variable by its path, or else by its name in whichever group has it.

    An exact match of the path comes first, and otherwise case is ignored. A name that several groups have is refused.

    Args:
        dataset: The open file or group to search.
        name: The variable's name or path.
        path: The file, which an error names.
        required: Whether a variable that is absent is an error. If not, None is returned for it.
    """
    variables = {path_of(variable): variable for variable in walk(dataset)}
    if (match := match_name(name.lstrip("/"), list(variables))) is not None:
        return variables[match]
    inner = [key for key, variable in variables.items() if variable.name.casefold() == name.casefold()]
    if len(inner) > 1:
        raise InputError(f"{path} has several variables named {name!r}: choose from {', '.join(inner)}")
    if inner or not required:
        return variables[inner[0]] if inner else None
    fields = [key for key, variable in variables.items() if variable.name not in variable.dimensions]
    raise InputError(f"{path} has no variable {name!r}; it has {', '.join(fields[:40])}{', …' * (len(fields) > 40)}")


def _limits(attributes: dict[str, Any]) -> list[Any]:
    """Return the lower and the upper end of the valid range, with Python's NaN for an end that is not stated."""
    limits: Any = attributes.get("valid_range")
    if np.size(limits) != 2:
        limits = attributes.get("valid_min"), attributes.get("valid_max")
    return [limit if isinstance(limit, np.number) else math.nan for limit in limits]


def _quantising(variable: Any) -> Any:
    """Return the method by which netCDF rounds a variable's floats and the digits or bits that it keeps, or None."""
    if variable.dtype.kind != "f":
        return None
    if "least_significant_digit" in variable.ncattrs():
        return "decimals", int(variable.least_significant_digit)
    return (found := variable.quantization()) and found[::-1]


def packing_of(variable: Any, ignored: Collection[str] = ()) -> Packing:
    """Return how a variable stores its values: their type, scale, offset, valid range and codes for missing values.

    The attributes that are named in `ignored` are treated as absent.
    """
    attributes = without_keys(variable.__dict__, ignored)
    kind = variable.dtype.newbyteorder("=")
    if str(attributes.get("_Unsigned", "")).lower() == "true" and kind.kind == "i":
        kind = np.dtype(f"u{kind.itemsize}")
    scale = float(attributes.get("scale_factor", 1))
    offset = float(attributes.get("add_offset", 0))

    def code(value: Any) -> float:
        """Return an attribute's number in the stored type, in which a negative one wraps round if that is unsigned."""
        if kind.kind == "f":
            return float(kind.type(value))
        return float(value) + 2.0 ** (8 * kind.itemsize) * (kind.kind == "u" and value < 0)

    limits = _limits(attributes)
    is_packed = kind.kind != "f" and ("scale_factor" in attributes or "add_offset" in attributes)
    if is_packed and any(isinstance(limit, np.floating) for limit in limits):
        # Against CF, many packed products give their valid range as floats, in the unpacked unit.
        low, high = (float(np.rint(np.divide(one - offset, scale))) for one in limits[:: 1 if scale > 0 else -1])
    else:
        low, high = map(code, limits)
    ends: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    lowest, highest = max(float(ends.min), low), min(float(ends.max), high)  # These ignore a NaN in second place.
    # Bytes have no default fill, and that of a signed type would fall in the middle of its unsigned values.
    has_default = kind.itemsize > 1 and kind.kind == variable.dtype.kind
    default = netCDF4.default_fillvals[variable.dtype.str[1:]] if has_default else np.nan
    marks = [attributes.get("_FillValue", default)]
    marks += [mark for key in ("missing_value", "flag_values") for mark in np.atleast_1d(attributes.get(key, []))]
    numbers = [code(mark) for mark in marks if isinstance(mark, np.number | int | float) and np.isfinite(mark)]
    return Packing(kind, scale, offset, lowest, highest, tuple(dict.fromkeys(numbers)), _quantising(variable))


def read_stored(variable: Any, index: Any = ...) -> NDArray:
    """Return a variable's numbers or characters as they are stored, with no unpacking or masking.

    netCDF4's conversions stay switched off for this variable, so later writes to it are also stored as they are given.
    """
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[index])


def join_characters(letters: NDArray) -> NDArray[np.str_]:
    """Return the words that an array of characters spells along its last axis, without the blanks around them.

    A word is in UTF-8, and ends at its first null character.
    """
    shape = letters.shape[:-1]
    words = (letters[index].tobytes().partition(b"\0")[0] for index in np.ndindex(shape))
    return np.array([word.decode(errors="replace").strip() for word in words], str).reshape(shape)


def find_missing(codes: NDArray, packing: Packing) -> NDArray[np.bool_] | None:
    """Return which stored numbers mark a missing value or lie outside the valid range.

    The result is None if the least and the greatest number already show that none does.
    """
    if not codes.size:
        return None
    least, greatest = float(np.fmin.reduce(codes, None)), float(np.fmax.reduce(codes, None))
    tests = [codes == code for code in packing.reserved if least <= code <= greatest]
    largest = np.inf if packing.is_integer else float(np.finfo(packing.kind).max)
    if least < packing.lowest != -largest:
        tests.append(codes < packing.lowest)
    if greatest > packing.highest != largest:
        tests.append(codes > packing.highest)
    if greatest > _DEFAULT_FILL:  # Values that were never written hold this, even if another fill is declared.
        tests.append(np.isfinite(codes) & (codes > _DEFAULT_FILL))
    return reduce(np.logical_or, tests) if tests else None


def read_values(variable: Any, index: Any = ..., flags: bool = True, ranged: bool = True) -> NDArray:
    """Return a variable's unpacked values as floats, with NaN for those that are missing. float32 stays float32.

    Args:
        variable, index: The variable of an open file, and the part of it to read.
        flags: Count its `flag_values` as missing.
        ranged: Count what lies outside its valid range as missing.
    """
    if not holds_numbers(variable):
        raise InputError(f"{variable.group().filepath()}: {variable.name} does not hold numbers")
    packing = packing_of(variable, ("flag_values",) * (not flags) + RANGE_ATTRIBUTES * (not ranged))
    codes = read_stored(variable, index)
    values = codes = codes.astype(codes.dtype.newbyteorder("="), copy=False).view(packing.kind)
    if factors := [variable.getncattr(key) for key in variable.ncattrs() if key in ("scale_factor", "add_offset")]:
        kind = np.result_type(codes, *(one if isinstance(one, np.floating) else np.float64(0) for one in factors))
        with np.errstate(over="ignore"):  # A fill value may be scaled beyond the type's range.
            values = codes.astype(kind) * packing.scale + packing.offset
    elif packing.is_integer:
        values = codes.astype(np.float64)
    missing = find_missing(codes, packing)
    return np.asarray(values) if missing is None else np.where(missing, np.nan, values)


def add_variable(
    group: Any, name: str, kind: Any, dims: Sequence[str], shape: Sequence[int], attributes: Mapping[str, Any]
) -> Any:
    """Create and return a variable, and create those of its dimensions that the group lacks.

    Values are written to it exactly as they are to be stored, with no packing or masking.

    Args:
        group: A file or a group that is open for writing.
        name, kind: The variable's name and its data type.
        dims, shape: The names and the sizes of its dimensions.
        attributes: Its netCDF attributes, which may include `_FillValue`.
    """
    for dim, size in zip(dims, shape, strict=True):
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    attributes = dict(attributes)
    variable = group.createVariable(name, kind, dims, fill_value=attributes.pop("_FillValue", None))
    variable.setncatts(attributes)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


@contextmanager
def _through_h5py(path: Path) -> Iterator[Any]:
    """Yield a netCDF copy of a file's numbers, and afterwards write those that have changed into the file."""
    import h5py

    with created(f"{path.absolute()}.copy", diskless=True) as copy:
        with opened(path) as source:
            for one in filter(holds_numbers, walk(source)):
                group = copy.createGroup(one.group().path)
                kind = one.dtype.newbyteorder("=")
                add_variable(group, one.name, kind, one.dimensions, one.shape, one.__dict__)[...] = read_stored(one)
        yield copy
        with h5py.File(path, "r+") as file:
            for variable in walk(copy):
                stored = file[path_of(variable)]
                if not np.array_equal(values := read_stored(variable), stored[...], equal_nan=True):
                    stored[...] = values


def _writable_on_disk(path: Path) -> Any:
    """Return a context that opens a file for writing with netCDF4, or through h5py if the netCDF library refuses."""
    try:
        return netCDF4.Dataset(path.absolute(), "r+")
    except OSError as error:
        if (error.errno or 0) >= 0:  # The library's own codes are negative.
            raise
        return _through_h5py(path)


@contextmanager
def writable(path: File) -> Iterator[Any]:
    """Open a file, on the disk or in memory, to change its values."""
    with LIBRARY_LOCK, path.open() if isinstance(path, MemoryFile) else _writable_on_disk(path) as dataset:
        yield dataset
