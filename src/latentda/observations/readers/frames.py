"""Observations that are a table in memory."""

from pathlib import Path

import numpy as np
import pandas as pd

from latentda.netcdf.in_memory import as_text
from latentda.observations.readers.records import MAX_ROWS, Column, Records
from latentda.observations.readers.text import column_name
from latentda.settings import InputError

__all__ = ["as_column", "frame_records"]


def as_column(values: pd.Series) -> Column:
    """Numbers as floats, and all else as text, which is then read as a file's would be."""
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    try:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
    except TypeError:  # Lists, dictionaries and arrays have no hash.
        codes, distinct = pd.factorize(values.map(as_text))
    texts = [as_text(one).strip() for one in distinct]
    return pd.Categorical(texts)[codes]


def frame_records(frame: pd.DataFrame, name: str) -> Records:
    """Named levels of the index count as columns. A row is known by its position, counted from 0."""
    if len(frame) > MAX_ROWS:
        raise InputError(f"{name} has {len(frame):,} rows, and the limit is {MAX_ROWS:,}: thin it first")
    frame = frame.reset_index([level for level in frame.index.names if level is not None and level not in frame])
    columns: dict[str, Column] = {}
    for label, values in frame.items():
        if (key := column_name(str(label))) in columns:
            raise InputError(f"{name}: the column {key} appears twice")
        columns[key] = as_column(values)
    return Records(Path(name), np.arange(len(frame)), columns)
