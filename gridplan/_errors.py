"""The errors that gridplan raises on purpose, and helpers that word them."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import ParamSpec, Self, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
_MOST_SHOWN = 100


class GridplanError(Exception):
    """Base of every error that gridplan raises on purpose."""


class CaseError(GridplanError, ValueError):
    """Bad or unsupported input. The message names the thing and the mend."""


class InfeasibleError(GridplanError):
    """No solution exists. The message names where the case breaks."""


class SolverError(GridplanError):
    """A solver gave no answer that could be verified."""


def refuse(problems: list[str]) -> None:
    """Raise one error that lists them all, if there are any."""
    if problems := list(dict.fromkeys(problems)):
        lines = "".join(f"\n- {problem}" for problem in problems[:_MOST_SHOWN])
        rest = f"\n- and {len(problems) - _MOST_SHOWN} more" * (len(problems) > _MOST_SHOWN)
        several = f"There are {len(problems)} problems:{lines}{rest}"
        error = CaseError(several if len(problems) > 1 else problems[0])
        vars(error)["_problems"] = problems
        raise error


def problems_in(error: CaseError) -> list[str]:
    return vars(error).get("_problems", [str(error)])


def numerical_failure() -> SolverError:
    return SolverError("The solver failed numerically. Look for extreme values in the input.")


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists some."""
    by_lower = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Use one of {listing(by_lower.values(), 12)}." if by_lower else "There are none."


def require_choice(option: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not among the known ones."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise CaseError(f"Unknown {option} {value!r}. {suggestion(value, known)}")


def require_amount(option: str, value: object, *, finite: bool = True) -> None:
    """Refuse anything but a number of zero or more."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not number >= 0 or (finite and math.isinf(number)):
        kind = "a finite number" if finite else "a number"
        raise CaseError(f"{option} must be {kind} of 0 or more, not {value!r}.")


def require_within(option: str, value: object, end: float, words: str) -> None:
    """Refuse anything but a number strictly between zero and the end."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < end:
        raise CaseError(f"{option} must be {words}, not {value!r:.60}.")


def require_count(option: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise CaseError(f"{option} must be a whole number of {least} or more, not {value!r}.")


def require_writable(path: Path) -> None:
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise CaseError(f"Cannot write {path}. Name a file in a folder that exists.")


class KnownFields:
    """For a dataclass: answer a misspelt field with the nearest one."""

    def __new__(cls, *_: object, **fields: object) -> Self:
        for name in fields:
            require_choice("option", name, vars(cls).get("__dataclass_fields__", fields))
        return super().__new__(cls)


def known_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer a misspelt keyword with the nearest one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs:
            require_choice("option", name, known)
        return function(*args, **kwargs)

    return checked
