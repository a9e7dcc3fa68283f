"""Checked, immutable settings objects, the error that bad input raises, and warnings."""

import inspect
import warnings
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

import pydantic

__all__ = [
    "CLASSES",
    "IS_MUTED",
    "InputError",
    "Label",
    "Names",
    "OneOrMore",
    "Seed",
    "SettingError",
    "UserPath",
    "number",
    "settings",
    "warn",
    "whole",
]

T = TypeVar("T")
# Every class that `settings` has made.
CLASSES: list[Any] = []
# While this is set, `warn` says nothing. Python's own filters would silence all threads.
IS_MUTED = ContextVar("is_muted", default=False)


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message names the cause."""


class SettingError(InputError):
    """Of one key, which `pattern` frames and `rest` follows. A config can say under which node that key stands."""

    def __str__(self) -> str:
        return self.under("")

    def under(self, node: str) -> str:
        pattern, key, rest = self.args
        return (pattern.format(".".join(filter(None, [node, key]))) + rest).removeprefix(": ")


def warn(message: str) -> None:
    """Give a RuntimeWarning from the line of the user's code that called latentda."""
    if IS_MUTED.get():
        return
    frame = inspect.currentframe()
    level = 1
    outermost = 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("latentda."):
            outermost = level
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=outermost + 1)


def _complaint(error: pydantic.ValidationError, schema: Any, keys: list[str]) -> "SettingError":
    """The first of pydantic's complaints, in our words."""
    problem = error.errors()[0]
    cause = problem.get("ctx", {}).get("error")
    path = [str(part) for part in problem["loc"] if isinstance(part, int) or part.isidentifier()]
    if path and path[0].isdigit() and int(path[0]) < len(keys):  # An argument by position.
        path[0] = keys[int(path[0])]
    key = ".".join(path)
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "unexpected_positional_argument":
        return SettingError("{}", f"{schema.__name__} takes at most {len(keys)} arguments", "")
    if problem["type"] == "unexpected_keyword_argument":
        for name in path[:-1]:
            schema = {one.name: one.type for one in getattr(schema, "__dataclass_fields__", {}).values()}.get(name)
        known = f"; the keys here are {', '.join(one.name for one in fields(schema))}" if is_dataclass(schema) else ""
        return SettingError("unknown key {}", key, known)
    if problem["type"] == "missing":
        return SettingError("give a value for {}", key, "")
    if not path or (isinstance(cause, InputError) and isinstance(problem["input"], dict)):
        return SettingError("{}", key, f": {message}")
    value = " ".join(repr(problem["input"]).split())
    return SettingError("{}", key, f"={value:.60}: {message[0].lower()}{message[1:]}")


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that checks its fields against their annotations, and complains in one line."""
    config = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True)
    schema: Any = pydantic.dataclasses.dataclass(cls, frozen=True, config=config)
    validate = schema.__init__

    @wraps(validate)
    def initialise(self: Any, /, *arguments: Any, **values: Any) -> None:
        try:
            validate(self, *arguments, **values)
        except pydantic.ValidationError as error:
            raise _complaint(error, schema, [one.name for one in fields(schema)]) from None

    schema.__init__ = initialise
    CLASSES.append(schema)
    return cast(type[T], schema)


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
# A list that is not empty, for which a single text may stand.
OneOrMore = Annotated[
    list[T],
    pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    pydantic.Field(min_length=1),
]
Names = OneOrMore[Label]
