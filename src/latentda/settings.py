"""Every setting of latentda is a field of a frozen dataclass that checks itself, made by the `settings` decorator.

This module also holds the annotations with which such a field states its range, the error that any bad input raises,
and the functions that warn a user and that mute messages.
"""

import inspect
import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

import pydantic

__all__ = [
    "CLASSES",
    "InputError",
    "Label",
    "Names",
    "OneOrMore",
    "Seed",
    "SettingError",
    "UserPath",
    "collect_keys",
    "muted",
    "number",
    "settings",
    "warn",
    "whole",
]

T = TypeVar("T")
# Every class that `settings` has made.
CLASSES: list[Any] = []
# While this is true, `warn` issues nothing in the current context. Python's warning filters would silence all threads.
_IS_MUTED = ContextVar("is_muted", default=False)


class InputError(ValueError):
    """A setting, array or file that cannot be used. The message names the cause."""


class SettingError(InputError):
    """An error in one setting, whose key a config can extend to its full dotted path.

    Its three arguments are a pattern with `{}` where the key goes, the key, and the rest of the message.
    """

    def __str__(self) -> str:
        return self.under("")

    def under(self, node: str) -> str:
        """Return the message with the key written as `node.key`. An empty `node` leaves the key as it is."""
        pattern, key, rest = self.args
        return (pattern.format(".".join(filter(None, [node, key]))) + rest).removeprefix(": ")


def collect_keys(schema: Any, source: Any, **others: Any) -> dict[str, Any]:
    """Return a value for each field of the dataclass `schema`: the one in `others`, or else the `source`'s attribute.

    Any of the `others` that is not such a field is returned too.
    """
    return {one.name: getattr(source, one.name) for one in fields(schema) if one.name not in others} | others


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points to the line of the user's code that called latentda."""
    if _IS_MUTED.get():
        return
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(level for level, module in enumerate(modules, 1) if module.startswith("latentda."))
    warnings.warn(message, RuntimeWarning, stacklevel=outermost + 1)


@contextmanager
def muted(*packages: str, warns: bool = False) -> Iterator[None]:
    """Leave out messages that a loop would repeat, such as those of reading each member.

    Args:
        packages: The packages of latentda, such as "observations", that log nothing below a warning meanwhile. A log's
            level holds for all threads.
        warns: Whether `warn` goes on. If not, it is silent in this thread alone.
    """
    with ExitStack() as stack:
        for package in packages:
            log = logging.getLogger(f"latentda.{package}")
            stack.callback(log.setLevel, log.level)
            log.setLevel(max(log.getEffectiveLevel(), logging.WARNING))
        stack.callback(_IS_MUTED.reset, _IS_MUTED.set(_IS_MUTED.get() or not warns))
        yield


def _to_setting_error(error: pydantic.ValidationError, schema: Any) -> SettingError:
    """Turn the first of pydantic's validation errors into a one-line `SettingError`.

    Args:
        error: What pydantic raised.
        schema: The settings class that was being built.
    """
    keys = [one.name for one in fields(schema)]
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
    """Make a class a frozen dataclass that checks its fields against their annotations, or raises `SettingError`."""
    config = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True)
    schema: Any = pydantic.dataclasses.dataclass(cls, frozen=True, config=config)
    validate = schema.__init__

    @wraps(validate)
    def initialise(self: Any, /, *arguments: Any, **values: Any) -> None:
        try:
            validate(self, *arguments, **values)
        except pydantic.ValidationError as error:
            raise _to_setting_error(error, schema) from None

    schema.__init__ = initialise
    CLASSES.append(schema)
    return cast(type[T], schema)


def _range_validator(kind: type, noun: str, low: float, high: float) -> pydantic.BeforeValidator:
    """Return a validator that takes a value of this kind in [low, high], but no bool. Its message says `noun`."""

    def check(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, kind) or not low <= cast(Any, value) <= high:
            raise ValueError(f"must be {noun} from {low:,} to {high:,}")
        return value

    return pydantic.BeforeValidator(check)


def whole(low: int, high: int) -> pydantic.BeforeValidator:
    """Return the validator of an integer in [low, high], for use as in `Annotated[int, whole(1, 10)]`."""
    return _range_validator(Integral, "an integer", low, high)


def number(low: float, high: float) -> pydantic.BeforeValidator:
    """Return the validator of a real number in [low, high], for use in `Annotated`. NaN lies in no range."""
    return _range_validator(Real, "a number", low, high)


Seed = Annotated[int, whole(0, 2**32 - 1)]
# A text, for which a value that YAML has read as something else, such as a number, may stand.
Label = Annotated[str, pydantic.BeforeValidator(lambda value: value if isinstance(value, dict | list) else str(value))]
UserPath = Annotated[Path, pydantic.BeforeValidator(lambda value: Path(str(value)).expanduser())]
# A list that is not empty. A single text stands for a list of one.
OneOrMore = Annotated[
    list[T],
    pydantic.BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    pydantic.Field(min_length=1),
]
Names = OneOrMore[Label]
