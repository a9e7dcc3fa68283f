"""Read tables as people, spreadsheets and programs save them.

Observations, a calibration's rows, a model's output and diagnostics all come through here: the text is decoded, its
header is found, and the lines below it become `Records`, whose method `numbers` reads the unusual spellings of numbers.
What the columns of a table of observations mean is decided afterwards, in `columns.py`.
"""

import csv
import io
import math
import re
from collections.abc import Collection, Container
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_path

from latentda.observations.readers.columns import named_columns
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import (
    MISSING,
    Records,
    check_rows,
    clean_text,
    column_name,
    frame_records,
)
from latentda.settings import InputError, warn
from latentda.state.grid import is_station_name

__all__ = ["check_size", "is_blank", "read_named_values", "read_table", "read_text"]

_MAX_BYTES = 2**29
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MOST_TITLE_LINES = 1000
# Each member's output is searched for a header, and often has none.
_MOST_OUTPUT_TITLE_LINES = 100
_LONGEST_HEADER = 2**15
_DELIMITERS = ",;\t| "
_NAME_COLUMNS = "name", "station", "obsnme"
_TEXT_COLUMNS = *_NAME_COLUMNS, "variable", "time", "units", "standard_name", "quantity", "source"
_BLANKS = [*MISSING, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"]
# A name and a value. The value may have a decimal comma if it follows a semicolon, a tab or a bar.
_PAIR = re.compile(r'(".*"|[^;\t|]*?(?=\s*[;\t|])|[^,;]*?)\s*[,;|\s]\s*((?<=[;\t|])"?[-+\d.]*,\d\S*|"?[^,;|\s"]+"?)')
# A first pair whose value is a word is a header.
_PAIR_HEADER = r"(?i)^(\n*).*;(?!nan|inf)[^\W\d].*"


class _Header(NamedTuple):
    """A table's header.

    Attributes:
        line, text: Its number in the file, counted from 1, and what stands there.
        delimiter: The character between the fields of the rows.
        names: The names of all columns.
        needed: The names of the columns that no row may leave out.
    """

    line: int
    text: str
    delimiter: str
    names: list[str]
    needed: list[str]


def check_size(path: Path) -> None:
    """Refuse a text file that is absent or too large, before reading any of it."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MB, and the limit is {_MAX_BYTES >> 20}: thin it, or use netCDF"
        )


def is_blank(path: Path) -> bool:
    """Return whether a file holds under a megabyte, and nothing but white space."""
    return path.stat().st_size < 2**20 and not path.read_bytes().strip()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a file's text, which is in the given encoding or in one of `_ENCODINGS`."""
    check_size(path)
    # The library's test of how much a sample looks like prose is switched off, as tables fail it. It also knows no
    # separate name for UTF-8 with a byte-order mark.
    allowed = [encoding.lower().removesuffix("-sig")] if encoding else _ENCODINGS
    text = from_path(path, cp_isolation=allowed, steps=1, chunk_size=1, threshold=math.inf).best()
    if text is None:
        raise InputError(f"{path} cannot be read as {encoding or 'UTF-8, UTF-16 or Windows-1252'}: save it as UTF-8")
    return clean_text(str(text))


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line."""
    return next(csv.reader([line[:_LONGEST_HEADER].strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _find_header(lines: list[str], wanted: list[list[str]]) -> _Header | None:
    """Return the first line that is a header with all the wanted columns, or None.

    `numpy.savetxt` writes the header as a comment, whatever separates its names, so the first row then shows the
    delimiter. A comment or a sentence that only mentions the names is no header.

    Args:
        lines: The first lines of the file.
        wanted: For each column that is needed, the names that it may have, with the preferred one first.
    """
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            names = list(map(column_name, _split(line.lstrip("# "), delimiter)))
            needed = [next((name for name in choices if name in names), "") for choices in wanted]
            if not all(needed):
                continue
            if line[0] == "#":
                row = next((one for one in lines[number:] if one[:1] not in "#"), "")
                if _find_header([row], wanted):
                    break
                for own in delimiter + _DELIMITERS:
                    if not row or len(_split(row, own)) == len(names):
                        return _Header(number, line, own, names, needed)
            if delimiter != " " or not re.search("^#|[,;]", line):
                return _Header(number, line, delimiter, names, needed)
    return None


def _number_rows(path: Path, body: str, header: _Header) -> list[int]:
    """Return the line on which each row of `body` ends, and refuse a row that has too many or too few fields.

    `body` begins with the header's line. If every line is one whole row, it is not parsed, and the result is empty.
    """
    width = len(header.names)
    layout = body.encode().translate(None, bytes(set(range(256)) - {ord(header.delimiter), ord("\n")})).decode() + "\n"
    if width > 1 and layout == (header.delimiter * (width - 1) + "\n") * layout.count("\n"):
        return []
    least = max(map(header.names.index, header.needed))
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True)
    lines = []
    for row in filter(None, reader):
        lines.append(header.line - 1 + reader.line_num)
        if len(row) <= least or "".join(row[width:]).strip():
            advice = "; with decimal commas, separate by semicolons" * (len(row) > width)
            raise InputError(f"{path}, row {lines[-1]}: {len(row)} fields under a header of {width}{advice}")
    return lines[1:]


def _read_rows(path: Path, body: str, header: _Header, texts: Collection[str]) -> Records:
    """Return the rows below a header, without blank rows, `#` comments and repeated headers.

    Args:
        path, body: The file, and its text below the header.
        texts: The columns that stay text, even where they look like numbers.
    """
    line, text, delimiter, names, _ = header
    body = "\n" + body
    if names[0] in _NAME_COLUMNS and (odd := re.search(rf"\n(#\w.*[{delimiter}]\d.*)", body)):
        warn(f"{path}: the line {odd[1]!r:.40} is skipped as a comment. Put a name that begins with # in quotes")
    # Blank rows, comments and repeated headers are emptied. A quoted # begins a name, unless it is alone in its row,
    # which is how a spreadsheet saves a comment.
    skipped = rf'(?m)\n *+(?:#(?!(?i:n/a)).*|{re.escape(text.strip())}|"#[^"\n]*"|)(?:[{delimiter} \t]|"")*+$'
    indices = range(len(names))
    body = delimiter.join(map(str, indices)) + re.sub(skipped, "\n", body).rstrip("\n")
    check_rows(path, body.count("\n"))
    marks = "." if delimiter == "," else ".,"
    # Where numbers have both points and commas, either may separate thousands, so `Records.numbers` must see the text.
    is_unclear = "." in body and re.search(r'"[-+\d.]*,\d' if delimiter == "," else r",\d", body)
    text_types = {index: object for index, name in enumerate(names) if name in texts or is_unclear}
    try:
        lines = _number_rows(path, body, header)
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=delimiter,
            usecols=indices,
            index_col=False,
            dtype=text_types,
            decimal="." if "." in body else marks[-1],
            skipinitialspace=True,
            keep_default_na=False,
            na_values=dict.fromkeys(indices - text_types.keys(), _BLANKS),
            low_memory=False,
        )
    except (csv.Error, pd.errors.ParserError) as cause:
        raise InputError(f"{path} is not a readable table, as when a quote never closes: {cause}") from cause
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(bool), str)).set_axis(names, axis=1)
    return replace(frame_records(frame, path), lines=np.array(lines or line + 1 + frame.index), decimal=marks)


def _drop_total(table: Records, value: str) -> Records:
    """Return a table without its last row, if that begins with "Total" and holds the sum of the column `value`."""
    first, *_ = table.columns.values()
    if len(table) > 1 and re.fullmatch("(?i)(grand )?totals?:?", str(first[-1])):
        values = table.numbers([value])[value]
        if math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-3):
            warn(f"{table.path}: row {table.lines[-1]} is the total of the others, and is left out")
            return table.take(table.lines < table.lines[-1])
    return table


def read_table(path: Path, observed: ReadingOptions | None = None, encoding: str | None = None) -> Records:
    """Return the columns of a text table of observations, under the names in its header. Lines above that are skipped.

    The header is the first line that names a column of values and, unless `observed.error_std` is a number, a column of
    errors. They may have the names that the settings give, `value` and `error_std`, or PEST's `obsval` and `weight`.

    Args:
        path: The file.
        observed: The settings with which it is read, or None for the defaults.
        encoding: The file's encoding, or None to detect it.
    """
    observed = observed or ReadingOptions()
    named = named_columns(observed)
    wanted = [[named.get("value", "value"), "value", "obsval"]]
    if not isinstance(observed.error_std, float):
        wanted.append([named.get("error_std", "error_std"), "error_std", "weight"])
    lines = read_text(path, encoding).split("\n", _MOST_TITLE_LINES)
    if not (header := _find_header(lines[:_MOST_TITLE_LINES], wanted)):
        raise InputError(
            f"{path} has no header row with the columns {' and '.join(names[0] for names in wanted)}; observed.value "
            "and observed.error_std name others"
        )
    labels = named.get("station", ""), column_name(observed.station or "")
    texts = *_TEXT_COLUMNS, *filter(is_station_name, header.names), *labels
    return _drop_total(_read_rows(path, "\n".join(lines[header.line :]), header, texts), header.needed[0])


def _as_pair(path: Path, line: str) -> str:
    """Return a line of a name and a value with a semicolon between the two.

    A comment is returned as it is. Any other line becomes empty if it has no digit, and is refused if it has one.
    """
    if line.startswith("#"):
        return line
    if pair := _PAIR.fullmatch(line):
        return pair[1] + ";" + pair[2].strip('"')
    if re.search(r"\d", line):
        raise InputError(f"{path} has the line {line!r:.60}, and not a name and a number")
    return ""


def read_named_values(path: Path, wanted: Container[str]) -> pd.Series:
    """Return a model's output with its names as the index. Repeated names, NaN and infinities stay as they are.

    The file is a table with the columns `name` and `value`. If it has no others, its header may say anything or be
    absent, and each line may have its own separator.

    Args:
        path: The file.
        wanted: The names whose values are read, after `str.casefold`. Others get NaN, whatever stands beside them.
    """
    lines = read_text(path).split("\n")
    pairs = _Header(0, "", ";", ["name", "value"], ["name"])
    header = _find_header(lines[:_MOST_OUTPUT_TITLE_LINES], [["name"], ["value"]]) or pairs
    lines = lines[header.line :]
    body = "\n".join(lines)
    widths = {len(_split(line, header.delimiter)) for line in lines[:_MOST_OUTPUT_TITLE_LINES] if line[:1] not in "#"}
    if header is pairs or (header.names == pairs.names and widths != {2}):
        body = re.sub(_PAIR_HEADER, r"\1", "\n".join(_as_pair(path, line.strip()) for line in lines))
        header = header._replace(delimiter=";")
    table = _read_rows(path, body, header._replace(needed=header.names[:1]), ["name"])
    values = pd.Series(np.nan, table.text("name"))
    rows = np.flatnonzero([name.casefold() in wanted for name in values.index])
    values.iloc[rows] = table.take(rows).numbers(["value"], finite=False)["value"]
    return values
