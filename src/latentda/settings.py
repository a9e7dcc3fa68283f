"""Checked, immutable settings objects, the error that bad input raises, and warnings."""

import inspect
import warnings
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

import pydantic

__all__ = ["InputError", "Label", "Names", "Seed", "UserPath", "number", "settings", "warn", "whole"]

T = TypeVar("T")


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message names the cause."""


def warn(message: str) -> None:
    """Give a RuntimeWarning from the line of the user's code that called latentda."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("latentda."):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=outermost + 1)


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that checks its fields against their annotations."""
    config = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True)
    return cast(type[T], pydantic.dataclasses.dataclass(cls, frozen=True, config=config))


def _within(kind: type, noun: str, low: float, high: float) -> pydantic.BeforeValidator:
    def check(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, kind) or not low <= cast(Any, value) <= high:
            raise ValueError(f"must be {noun} from {low:,} to {high:,}")
        return value

    return pydantic.BeforeValidator(check)


def whole(low: int, high: int) -> pydantic.BeforeValidator:
    """Annotation for an integer in [low, high]."""
    return _within(Integral, "an integer", low, high)


def number(low: float, high: float) -> pydantic.BeforeValidator:
    """Annotation for a real number in [low, high]; NaN lies in no range."""
    return _within(Real, "a number", low, high)


Seed = Annotated[int, whole(0, 2**32 - 1)]
Label = Annotated[str, pydantic.BeforeValidator(lambda value: value if isinstance(value, dict | list) else str(value))]
UserPath = Annotated[Path, pydantic.BeforeValidator(lambda value: Path(str(value)).expanduser())]
Names = Annotated[
    list[Label],
    pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    pydantic.Field(min_length=1),
]
