"""Checkpoints in torch's format, which hold tensors and plain values and can name no code."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latentda.storage.files import atomic, reading_zip
from latentda.storage.migrations import check_format, header_of

__all__ = ["as_arrays", "load_tensors", "read_tensors", "save_tensors"]


def _converted(content: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """With every value of one kind converted, at any depth."""
    if isinstance(content, dict):
        return {key: _converted(value, kind, convert) for key, value in content.items()}
    if isinstance(content, list):
        return [_converted(value, kind, convert) for value in content]
    return convert(content) if isinstance(content, kind) else content


def as_arrays(content: Any) -> Any:
    return _converted(content, Tensor, lambda tensor: tensor.detach().numpy())


def save_tensors(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write atomically, under the newest version of the format `kind`."""
    tensors = _converted(content, np.ndarray, lambda array: torch.from_numpy(array.copy()))
    with atomic(path) as temporary, temporary.open("wb") as file:  # Given a name, torch would store it.
        torch.save(header_of(kind) | tensors, file)


def load_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Read a file of the format `kind`, and refuse any other."""
    content = read_tensors(path, kind)
    check_format(path, content, kind)
    return content


def read_tensors(path: Path, kind: str) -> Any:
    """Read with `weights_only=True`, after checking the archive's checksums, which torch skips."""
    with (
        reading_zip(path, f"a {kind} file of tensors and plain values") as archive,
        warnings.catch_warnings(action="ignore"),
    ):
        if archive.testzip() is not None:
            raise ValueError("a checksum differs")
        return torch.load(path, map_location="cpu", weights_only=True)
