"""A history of fields as training samples, which need not fit in memory."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latentda.io.fields import Fields
from latentda.io.layout import Layout, parse_bounds
from latentda.settings import InputError

__all__ = ["History"]

_log = logging.getLogger(__name__)


class History:
    """Scans the files once, then serves samples. All but the last `held_out` are for training.

    A cell that is ever valid is ocean. A field that is wholly missing is skipped, and a gap in another
    is filled with that cell's mean.

    Attributes:
        mean: Over all samples, shape (state,).
    """

    def __init__(self, fields: Fields, bounds: Any, holdout: float, memory_bytes: float) -> None:
        limits = parse_bounds(bounds, fields.variables, "bounds")
        self.fields, shape = fields, (len(fields.variables), *fields.grid.shape)
        count, total = np.zeros((2, *shape))
        low, high = np.full(shape, np.nan), np.full(shape, np.nan)
        present, kept = [], []
        for batch in fields.batches():
            valid = ~np.isnan(batch)
            present.append(valid.reshape(*batch.shape[:2], -1).any(2).all(1))
            count, total = count + valid.sum(0), total + np.nansum(batch, 0)
            low, high = np.fmin(low, np.fmin.reduce(batch)), np.fmax(high, np.fmax.reduce(batch))
            if 8 * len(fields) * count.size <= memory_bytes:
                kept += list(batch)
        mask, cells = count > 0, tuple(range(1, len(shape)))
        self.layout = Layout.of(
            fields, mask, np.stack([np.fmin.reduce(low, cells), np.fmax.reduce(high, cells)]), limits
        )
        self.mean = torch.tensor(total[mask] / count[mask])
        self._kept, self._samples = kept, np.flatnonzero(np.concatenate(present))
        self._bounds = self.layout.per_state(limits)
        self.held_out = max(1, round(holdout * len(self._samples))) if holdout else 0
        if len(self) < 2:
            raise InputError(
                f"{fields.paths[0]}: training needs at least 2 samples along time or member, beside those held out"
            )
        if skipped := len(fields) - len(self._samples):
            _log.warning("Skipping %d samples in which a variable is wholly missing.", skipped)
        if gaps := int((count[mask] < len(self._samples)).sum()):
            _log.warning("%d cells are missing in some samples, and get their mean there.", gaps)

    def __len__(self) -> int:
        return len(self._samples) - self.held_out

    def read(self, rows: Tensor) -> Tensor:
        """Shape (len(rows), state), within the bounds. Rows from `len(self)` on are the held-out ones."""
        samples = self._samples[rows.numpy()]
        fields = [self._kept[sample] if self._kept else self.fields.read(sample, sample + 1)[0] for sample in samples]
        states = torch.from_numpy(np.stack([field[self.layout.mask] for field in fields]))
        return torch.where(states.isnan(), self.mean, states).clamp(*self._bounds)
