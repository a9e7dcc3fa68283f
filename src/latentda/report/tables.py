"""This module formats, prints and saves tables, names the settings in which jobs differ, and tabulates learnt errors.

Names that come from users are treated as plain text. The terminal does not read them as markup, and a spreadsheet does
not read them as formulas.
"""

import html
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentda.storage.files import write_text
from latentda.storage.privacy import hide_environment

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "FORMULA_START",
    "as_overrides",
    "describe_differences",
    "differing_keys",
    "errors_table",
    "escape_formula",
    "format_cell",
    "format_interval",
    "print_table",
    "print_tables",
    "save_csv",
    "shown_variables",
    "stations_table",
    "tables_as_html",
    "tables_as_text",
]

# A spreadsheet takes a cell that begins like this for a formula.
FORMULA_START = re.compile(r"\s*[-=+@]")
_WORST_STATIONS = 10


def differing_keys(configs: Sequence[dict[str, Any]], absence_differs: bool = True) -> list[str]:
    """Return the keys whose values differ between some configs.

    Args:
        configs: The flat configs, which map dotted keys to values.
        absence_differs: Whether a key that a config lacks counts as None there. If not, each key is compared only
            between the configs that have it.
    """
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({repr(one.get(key)) for one in configs if absence_differs or key in one}) > 1]


def as_overrides(config: dict[str, Any], keys: Iterable[str]) -> str:
    """Return some keys of a flat config as on a command line, such as `seed=1 steps=50`, skipping any that it lacks."""
    return " ".join(f"{key}={config[key]}" for key in keys if key in config)


def describe_differences(configs: Sequence[dict[str, Any]], absence_differs: bool = True) -> list[str]:
    """Return for each config the overrides that tell it from the others. The arguments are those of `differing_keys`.

    Keys that only name an option or its class, such as `filter.name`, are left out.
    """
    keys = [key for key in differing_keys(configs, absence_differs) if not key.endswith((".name", "._target_"))]
    return [as_overrides(config, keys) for config in configs]


def shown_variables(names: Any, is_physical: bool = False) -> list[str]:
    """Return the names of at most four variables, for a table or a row of panels.

    Args:
        names: The names of all scored variables, of which the last is `state`, the whole state. If there are more than
            five, the whole state takes the fourth place and stands in for the rest.
        is_physical: Whether the variables are fields with different units. The first four are then shown.
    """
    names = [str(name) for name in names]
    if len(names) <= 5:
        return names[:4]
    return names[:4] if is_physical else [*names[:3], "state"]


def format_interval(interval: Mapping[str, Any], digits: int = 3) -> str:
    """Return an estimate and its limits as text, such as `0.123 (0.120, 0.126)`, with `digits` decimals.

    Estimates from 100 on get no decimals, which would only be noise, and those from 10,000 on get an exponent.
    """
    if interval["mean"] is None:
        return "undefined"
    size = abs(interval["mean"])
    decimals = digits if size < 100 else 0
    kind = f".{decimals}f" if size < 1e4 else ".2e"
    limits = "" if interval["low"] is None else f" ({interval['low']:{kind}}, {interval['high']:{kind}})"
    return f"{interval['mean']:{kind}}{limits}"


def errors_table(learnt: "xr.Dataset") -> pd.DataFrame:
    """Return what the error VAE learnt of each instrument, in its own unit, as the median over the replicates."""

    def text(values: "xr.DataArray", pattern: str = ".3g") -> list[str]:
        medians = values.to_pandas().median()
        return ["none" if pd.isna(one) else f"{one:{pattern}}" for one in medians]

    stated = learnt["error_stated"]
    return pd.DataFrame(
        {
            "quantity": learnt["quantity"].values,
            "stated error_std": text(stated),
            "bias": text(stated * learnt["error_bias"]),
            "deviation": text(stated * learnt["error_deviation"]),
            "correlation length": text(learnt["error_correlation_length"]),
            "persistence": text(learnt["error_persistence"], ".2f"),
            "used": ["learnt" if one else "stated" for one in learnt["error_learnt"].any("replicate").values],
        }
    )


def stations_table(learnt: "xr.Dataset") -> pd.DataFrame:
    """Return a table of the ten stations whose errors have the largest learnt scale, relative to `error_std`."""
    worst = learnt.sortby(-learnt["station_scale"]).head(station=_WORST_STATIONS)
    return pd.DataFrame(
        {
            "station": worst["station"].values.astype(str),
            "scale": np.char.mod("%.3g", worst["station_scale"]),
            "mean residual": np.char.mod("%.3g", worst["station_bias"]),
            "reports": np.char.mod("%.0f", worst["station_reports"]),
        }
    )


def print_table(table: pd.DataFrame, title: str) -> None:
    """Print a table under a title to standard output.

    A terminal folds the cells that are too wide for it. In a file or a pipe each row stays on one line, for `grep`.
    """
    title = hide_environment(title)
    header, *rows = ([hide_environment(str(cell)) for cell in row] for row in (table.columns, *table.itertuples(False)))
    if not sys.stdout.isatty():
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [" " + "   ".join(map(str.ljust, row, widths)) for row in (header, *rows)]
        print(title, "", lines[0].rstrip(), " " + "─" * (len(lines[0]) - 1), *map(str.rstrip, lines[1:]), "", sep="\n")
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    shown = Table(title=Text(title), box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for name in header:
        shown.add_column(Text(name), overflow="fold", no_wrap=name == header[0])
    for row in rows:
        shown.add_row(*map(Text, row))
    Console().print(shown)


def print_tables(tables: Mapping[str, pd.DataFrame]) -> None:
    """Print each table under its key as a title."""
    for title, table in tables.items():
        print_table(table, title)


def tables_as_text(headlines: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return a result's `repr`: some sentences, and then each table under its key as a title."""
    return "\n\n".join([*headlines, *(f"{title}\n{table.to_string(index=False)}" for title, table in tables.items())])


def tables_as_html(headlines: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return what `tables_as_text` shows as HTML, for a notebook."""
    parts = [f"<p><strong>{html.escape(headline)}</strong></p>" for headline in headlines]
    parts += [f"<p>{html.escape(title)}</p>{table.to_html(index=False, border=0)}" for title, table in tables.items()]
    return "".join(parts)


def escape_formula(cell: Any) -> Any:
    """Return a cell with a leading apostrophe if a spreadsheet would take it for a formula, and else as it is."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA_START.match(cell) else cell


def save_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as a CSV file without its index, so that a spreadsheet takes none of its cells for a formula."""
    write_text(path, table.map(escape_formula).to_csv(index=False, lineterminator="\n"))


def format_cell(cell: Any) -> str:
    """Return a cell as text for a reader. A float gets four significant digits, and NaN becomes "unknown"."""
    if not isinstance(cell, float):
        return str(cell)
    return "unknown" if pd.isna(cell) else f"{cell:.4g}"
