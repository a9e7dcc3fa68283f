"""Read observations from a file of any format."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from latentda.netcdf.files import is_netcdf
from latentda.readers.obs_seq import is_obs_seq, read_obs_seq
from latentda.readers.options import ReadingOptions
from latentda.readers.products import read_product
from latentda.readers.records import Table
from latentda.readers.text import read_table
from latentda.settings import InputError
from latentda.state.grid import axis_role

__all__ = ["read_observations"]


def read_observations(path: Path, observed: ReadingOptions, known: Collection[str], encoding: str | None) -> Table:
    """The format is told from the content. Settings stand in for the columns that the file lacks."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if is_netcdf(path):
        table = read_product(path, observed, known)
    elif is_obs_seq(path):
        table = read_obs_seq(path, observed)
    else:
        table = read_table(path, encoding, needs_error=not isinstance(observed.error_std, float))
    columns = {axis_role(name): np.full(len(table), value) for name, value in (observed.at or {}).items()}
    table = replace(table, columns=table.columns | columns)
    if "error_std" not in table.columns:
        table.columns["error_std"] = np.full(len(table), observed.error_std)
    if "variable" not in table.columns and observed.variable:
        table.columns["variable"] = pd.Categorical.from_codes(
            np.zeros(len(table), np.int8), pd.Index([observed.variable])
        )
    stated = {axis_role(name): units for name, units in (observed.units or {}).items()}
    return replace(table, units=table.units | {name: units for name, units in stated.items() if name in table.columns})
