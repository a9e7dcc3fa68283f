"""How long a netCDF-3 file must be. The netCDF library reads whatever lies beyond the end of one as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

__all__ = ["expected_size"]

_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the big-endian fields of formats CDF-1, CDF-2 and CDF-5."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int | None = None) -> int:
        wanted = size or self.count_bytes
        if len(raw := self.file.read(wanted)) < wanted:
            raise EOFError
        return int.from_bytes(raw, "big")

    def items(self) -> range:
        """The entries of a tagged list."""
        self.number(4)
        return range(self.number())

    def skip_name(self) -> None:
        self.file.seek(_padded(self.number()), 1)

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_name()
            size = _TYPE_SIZES[self.number(4)]
            self.file.seek(_padded(size * self.number()), 1)


def expected_size(path: Path) -> int:
    """The byte at which the last value ends, by the header. Raises EOFError if the header itself is cut."""
    with path.open("rb") as file:
        header = _Header(file)
        records = header.number()
        lengths = []
        for _ in header.items():
            header.skip_name()
            lengths.append(header.number())
        header.skip_attributes()
        fixed: list[tuple[int, int]] = []
        by_record: list[tuple[int, int]] = []
        for _ in header.items():
            header.skip_name()
            shape = [lengths[header.number()] for _ in range(header.number())]
            header.skip_attributes()
            size = _TYPE_SIZES[header.number(4)] * math.prod(length or 1 for length in shape)
            header.number()
            start = header.number(header.offset_bytes)
            (by_record if shape[:1] == [0] else fixed).append((start, size))
    ends = [start + size for start, size in fixed]
    is_streaming = records == 256**header.count_bytes - 1
    if by_record and records and not is_streaming:
        record = by_record[0][1] if len(by_record) == 1 else sum(_padded(size) for _, size in by_record)
        ends += [start + (records - 1) * record + size for start, size in by_record]
    return max(ends, default=0)
