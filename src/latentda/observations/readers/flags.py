"""Decide which records a file's quality flags leave out.

The setting `observed.accept` decides for the flags that it names. For the other flags of the values, a record is left
out if the file or its format calls it bad. The readers of tables, netCDF and obs_seq all use `flagged_records`.
"""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.observations.readers.options import Accepted, Bits
from latentda.settings import InputError, warn
from latentda.state.grid import axis_role

__all__ = ["Flag", "FlagMeaning", "flagged_records", "is_flag_name", "is_flag_of", "says_bad"]

_BAD_WORDS = re.compile(
    r"(?<![a-z])(?<!no_)(?<!not_)(bad|worst|fail(s|ed|ure)?|invalid|reject(ed)?|suspect|doubtful|questionable|"
    r"erroneous|unuse?able|not_use?able|do_not_use|no_data|missing(_data|_value)?$)(?![a-z])"
)
_GOOD_WORDS = re.compile(
    r"((very|probably)_)?(good|ok|okay|pass(ed)?|valid|accept(ed|able)|best|approved)(_data|_quality)?|"
)
_FLAG_NAMES = re.compile(r"(^|_)(qc|qa|qaqc|(qcs?|q|quality)flags?|flags?|quality)($|_)")
# Words in a flag's name that do not say what it is a flag of.
_GENERAL_WORDS = {"control", "code", "level", "mark", "status", "result", "data", "obs", "observation", "position"}
_MOST_NAMED = 12
_log = logging.getLogger(__name__)


def says_bad(meaning: str) -> bool:
    """Return whether a flag's meaning, such as `probably_bad`, rules a value out."""
    return bool(_BAD_WORDS.search(meaning.lower()))


class FlagMeaning(NamedTuple):
    """One of CF's `flag_meanings`, with its entry in `flag_values` and in `flag_masks`.

    It applies to a code if `code & mask` equals the value. With no mask the code itself must equal the value, and with
    no value `code & mask` must not be 0.
    """

    name: str
    value: float | None
    mask: int | None


@dataclass(frozen=True)
class Flag:
    """One quality flag, with its code for every record of a file.

    Attributes:
        name: The name of its column or variable.
        codes: Numbers or text, shape (record,).
        meanings: What the file says that the codes mean.
        bad: Which records are bad by the rules of the file's format, if it has any. This takes the place of `meanings`.
    """

    name: str
    codes: NDArray
    meanings: Sequence[FlagMeaning] = ()
    bad: NDArray[np.bool_] | None = None

    @property
    def numbers(self) -> NDArray:
        """The codes as numbers. Text that consists of digits is converted, and any other text is NaN."""
        if self.codes.dtype.kind in "fiu":
            return self.codes
        distinct, inverse = np.unique(self.codes, return_inverse=True)
        return np.array([float(text) if text.isdecimal() else np.nan for text in distinct.tolist()])[inverse]

    @property
    def bits(self) -> NDArray[np.int64]:
        """The codes as integers for testing their bits, with 0 for NaN."""
        return np.nan_to_num(self.numbers).astype(np.int64)

    def meaning(self, name: str) -> FlagMeaning:
        """Return the meaning that has this name in any case, or raise an error that lists the flag's meanings."""
        for one in self.meanings:
            if one.name.casefold() == name.casefold():
                return one
        listed = ", ".join(one.name for one in self.meanings) or "none"
        raise InputError(f"observed.accept: {self.name} has no meaning {name!r:.60}; its flag_meanings are {listed}")

    def holds(self, meaning: FlagMeaning) -> NDArray[np.bool_]:
        """Return the records to which a meaning applies."""
        if meaning.mask is None:
            return self.numbers == meaning.value
        masked = self.bits & meaning.mask
        return masked != 0 if meaning.value is None else masked == meaning.value

    def called_bad(self) -> NDArray[np.bool_] | None:
        """Return which records the format, the meanings or the codes' own words call bad, or None if none tells."""
        if self.bad is not None:
            return self.bad
        if bad_meanings := [one for one in self.meanings if says_bad(one.name)]:
            return np.any([self.holds(one) for one in bad_meanings], 0)
        if self.codes.dtype.kind != "U":
            return None
        inverse, distinct = pd.factorize(self.codes)
        words = [re.sub(r"[\s-]+", "_", code.lower()) for code in distinct]
        is_bad = np.array([says_bad(word) for word in words], bool)
        is_clear = all(says_bad(word) or _GOOD_WORDS.fullmatch(word) for word in words)
        return is_bad[inverse] if is_clear else None


def is_flag_name(name: str) -> bool:
    """Return whether a name, such as `qc` or `temp_flag`, is that of a flag."""
    return bool(_FLAG_NAMES.search(name.lower()))


def is_flag_of(name: str, owners: Collection[str]) -> bool:
    """Return whether a table's flag applies to whole rows, as `qc` does, or to one of the columns `owners`.

    The rest of its name tells which: `temp_flag` applies to `temp`.
    """
    subject = "_".join(word for word in name.split("_") if not is_flag_name(word) and word not in _GENERAL_WORDS)
    return not subject or subject in owners or axis_role(subject) in owners


def _bit_tests(flag: Flag, given: list[int | str] | int | str) -> list[NDArray[np.bool_]]:
    """Return, for each bit of the given masks and for each given meaning, the records in which it is set."""
    tests = []
    for entry in given if isinstance(given, list) else [given]:
        if isinstance(entry, str):
            tests.append(flag.holds(flag.meaning(entry)))
        else:
            tests += [flag.bits & (1 << bit) != 0 for bit in range(min(entry.bit_length(), 63)) if entry >> bit & 1]
    return tests


def _find_accepted(flag: Flag, accepted: Accepted) -> NDArray[np.bool_]:
    """Return which records have a code that the flag's entry in `observed.accept` keeps."""
    everything = np.ones(len(flag.codes), bool)
    if isinstance(accepted, str):
        return everything
    if isinstance(accepted, Bits):
        tests = *_bit_tests(flag, accepted.set), *(~is_set for is_set in _bit_tests(flag, accepted.clear))
        return np.all([everything, *tests], 0)
    passing = ~everything
    for entry in accepted:
        if not isinstance(entry, str) or entry.isdecimal():
            passing |= flag.numbers == float(entry)
        elif flag.codes.dtype.kind in "fiu" or any(one.name == entry for one in flag.meanings):
            passing |= flag.holds(flag.meaning(entry))
        else:
            passing |= flag.codes == entry
    return passing


def _format_codes(codes: NDArray) -> str:
    """Return the first few distinct codes as text for a message."""
    return ", ".join(str(code).removesuffix(".0") for code in np.unique(codes)[:_MOST_NAMED].tolist())


def flagged_records(
    path: Path, count: int, chosen: Sequence[tuple[Flag, Accepted]], own: Sequence[Flag], others: Sequence[str]
) -> NDArray[np.bool_]:
    """Return which records are left out, and log what each flag did.

    Args:
        path, count: The file, and the number of its records.
        chosen: The flags that `observed.accept` names, each with the codes to keep.
        own: The other flags of the values. One that varies and does not say which codes are bad is refused.
        others: The names of the file's remaining flags, which are not applied.
    """
    flagged = np.zeros(count, bool)
    unused = []
    clean = []
    for flag, accepted in chosen:
        failing = ~_find_accepted(flag, accepted)
        flagged |= failing
        _log.info("%s: observed.accept leaves out %d of %d values by %s.", path, failing.sum(), count, flag.name)
        if count and failing.all():
            warn(f"{path}: observed.accept takes none of its values, whose {flag.name} is {_format_codes(flag.codes)}")
    for flag in own:
        if (bad := flag.called_bad()) is None:
            if flag.meanings or pd.unique(flag.codes).size <= 1:
                unused.append(flag.name)
            else:
                raise InputError(
                    f"{path}: its flag {flag.name} holds {_format_codes(flag.codes)}, and nothing says which are bad. "
                    f"Name the good ones with observed.accept={{{flag.name}:[…]}}, or keep all with {{{flag.name}:all}}"
                )
        elif bad.any():
            flagged |= bad
            _log.info(
                "%s: %s calls %d of %d values bad (%s), and they are left out; observed.accept={%s:all} keeps them.",
                *(path, flag.name, bad.sum(), count, _format_codes(flag.codes[bad]), flag.name),
            )
        else:
            clean.append(flag.name)
    if clean:
        _log.info("%s: no value is called bad by %s.", path, ", ".join(clean))
    if unused := [*unused, *others]:
        listed = ", ".join(unused[:_MOST_NAMED]) + (", …" if len(unused) > _MOST_NAMED else "")
        _log.info("%s: these flags are not applied, and observed.accept can choose by them: %s.", path, listed)
    return flagged
