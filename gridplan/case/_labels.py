"""Labels as a file or a user spells them: their type, and their places among the case's."""

import re

import numpy as np
import pandas as pd

from gridplan._errors import CaseError, listing, suggestion
from gridplan.case._columns import header
from gridplan.case._inputs import Inputs
from gridplan.solvers._arrays import Array

_WHOLE = re.compile(r"-?(0|[1-9]\d{0,17})")
_FRACTION = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9]|\.0)?")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[a-z]{3})\3\d\d(\d\d)?"
    r"|\d\d?\.? [a-z]{3,}\.? \d{4}|[a-z]{3,}\.? \d\d?,? \d{4})([ t,].*)?",
    re.IGNORECASE,
)


def typed_labels(texts: list[str], title: str) -> pd.Index:
    """Numbers or dates if all are, and otherwise text. "007" is text."""
    for pattern, kind in ((_WHOLE, int), (_FRACTION, float)):
        if all(map(pattern.fullmatch, texts)):
            return pd.Index([kind(text) for text in texts], dtype=kind)
    readings = date_readings(pd.Index(texts, object)) if all(map(_DATE.fullmatch, texts)) else []
    whole = [dates for dates in readings if not dates.hasnans]
    if any(not dates.equals(whole[0]) for dates in whole):
        raise CaseError(
            f"{title}: dates such as {texts[-1]!r} may have the day or the month first. "
            "Write YYYY-MM-DD."
        )
    return whole[0] if whole else pd.Index(texts, object)


def date_readings(labels: pd.Index) -> list[pd.DatetimeIndex]:
    """One reading, or one with the day first and one with the month. Times with a zone go to UTC.

    A label that has no such reading is NaT.
    """
    if isinstance(labels, pd.DatetimeIndex):
        return [labels.tz_convert(None) if labels.tz else labels]
    texts = labels.astype(str)
    parts = texts.str.extract(r"^(\d\d?)([-/.])(\d\d?)\2(\d\d(?:\d\d)?)\b(.*)")
    spellings = [texts]
    if parts[0].notna().all():
        year = parts[3].where(parts[3].str.len() == 4, "20" + parts[3])
        # Only the day comes first where points are used.
        orders = [(2, 0)] + [(0, 2)] * int((parts[1] != ".").any())
        spellings = [
            pd.Index(year + "-" + parts[month] + "-" + parts[day] + parts[4])
            for month, day in orders
        ]
    readings = []
    for spelling in spellings:
        dates = pd.to_datetime(spelling, errors="coerce", format="ISO8601", utc=True)
        if dates.hasnans and all(map(_DATE.fullmatch, spelling)):
            dates = pd.to_datetime(
                spelling,
                errors="coerce",
                format="mixed",
                yearfirst=len(parts.dropna()) > 0,
                utc=True,
            )
            if len(parts.dropna()):  # pandas would swap a month that is too large with the day.
                dates = dates.where(spelling.str.split("-").str[1].astype(int) <= 12)
        readings.append(dates.tz_convert(None).rename(None))
    return readings


def positions(
    given: pd.Index | None,
    size: int,
    inputs: Inputs,
    dimension: str,
    title: str,
    *,
    wider: bool = False,
) -> Array:
    """Where each of the case's labels stands among those given, or -1."""
    known = inputs.index[dimension]
    if given is None:
        if size != len(known):
            raise CaseError(f"{title}: the {dimension} dimension has no labels. Name them.")
        return np.arange(size)
    if isinstance(known, pd.DatetimeIndex):
        found = _dates(given, known, title)
    elif known.dtype.kind == "f":
        found = known.get_indexer(pd.to_numeric(given.astype(str), errors="coerce"))
    else:
        found = known.astype(str).get_indexer(given.astype(str))
        loose = known.map(header)
        if loose.is_unique:
            found = np.where(found < 0, loose.get_indexer(given.map(header)), found)
    if wider:
        found = np.where(found < 0, -1 - np.arange(len(found)), found)
    elif (found < 0).any():
        name = given[found.argmin()]
        raise CaseError(
            f"{title}: the case has no {dimension} {str(name)!r}. {suggestion(name, known)}"
        )
    if (repeated := pd.Index(found).duplicated()).any():
        raise CaseError(f"{title}: {dimension} {listing(given[repeated])} appears twice. Keep one.")
    return pd.Index(found).get_indexer(np.arange(len(known)))


def _dates(given: pd.Index, known: pd.DatetimeIndex, title: str) -> Array:
    """The positions in ``known``. Whether days or months come first is told by which fits."""
    readings = [known.get_indexer(dates) for dates in date_readings(given)]
    if len({tuple(found) for found in readings if (found >= 0).all()}) > 1:
        raise CaseError(f"{title}: the dates fit with days or months first. Write YYYY-MM-DD.")
    return max(readings, key=lambda found: (found >= 0).sum())
