"""The labels of periods, scenarios and samples, from the text in which a file has them."""

import re

import pandas as pd

from gridplan._errors import CaseError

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
