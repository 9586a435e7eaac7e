"""The grammar of dates. Each order of their fields is a reading, and the one that gives the evenest clock is taken."""

import re
import warnings
import zoneinfo

import numpy as np
import pandas as pd

from keras_drgp.files import stamps
from keras_drgp.files.stamps import DAY, HOUR, TOLERANCE, Clock

_MONTHS = (
    "jan|ene|gen feb|fév|fev mar|mär|mrz|mrt apr|abr|avr may|mai|mag|mei jun|giu|juin jul|lug|juil aug|ago|aoû "
    "sep|set oct|okt|ott|out nov dec|dez|dic|déc"
)
_TWO = r"\d\d|(?<!\d)\d(?!\d)"
_GAP = r"(?:[^\w+]|[_年月日時时]|st|nd|rd|th|[th](?=\d)|at|um)"
_FIELDS = {
    "Y": r"(?P<year>(?:19|20)\d\d|(?:1[78]|21)\d\d(?!\d))",
    "y": r"(?P<year>\d\d)",
    "m": rf"(?P<month>{_TWO}|(?:{_MONTHS.replace(' ', '|')})[^\W\d_]*)",
    "d": rf"(?P<day>{_TWO})",
    "j": r"(?P<ordinal>\d{3})",
    "T": rf"(?P<hour>{_TWO})(?:(?P<mark>{_GAP}*)(?P<minute>{_TWO})(?:(?:(?P=mark)|[m分] ?)(?P<second>{_TWO})"
    rf"(?:(?:[.,]|(?:(?P=mark)|[ _])(?=(?:\d{{3}})+\b))(?P<fraction>\d+))?)?)?{stamps.HALF}\s*"
    r"(?P<zone>(?:utc|gmt)?(?P<sign>[+-])(?P<ahead>[01]?\d):?(?P<more>\d\d)?|z|utc|gmt)? ?[a-z分秒]{0,4}",
}
# In the order of convention, which settles a tie. T is the time of day, and at the end it may be left out.
_DATES = ("Ymd", "Ydm", "dmY", "mdY", "dmy", "mdy", "ymd", "Yj", "dm", "md")
_READINGS = (*(f"{x}T" for x in _DATES), *(f"T{x}" for x in _DATES), "dmTY", "mdTY", "Ym", "mY", "T")
_MIRROR = str.maketrans("dm", "md")


def _pattern(order: str) -> str:
    """Return the pattern of a date whose fields have this order.

    They all stand apart, or none does. Without a year of four digits, a colon belongs to the time.
    """
    gap = _GAP if "Y" in order else f"(?:(?!:){_GAP})"
    date, *rest = (_FIELDS[x] for x in order.replace("T", "") or "T")
    later = rest.pop() if order.endswith("TY") else ""
    date += "".join(x + field for x, field in zip((f"(?P<apart>{gap}+)?", f"(?(apart){gap}+)"), rest, strict=False))
    if later:
        date += f"{_GAP}+{_FIELDS['T']}{_GAP}+{later}"
    elif rest and order[0] == "T":
        date = f"{_FIELDS['T']}{_GAP}+{date}"
    elif rest and order[-1] == "T":
        alone = "" if "Y" in order else r"(?:(?!:\d\d\b)|(?=(?::\d\d){3}\b|:\d\d[-._ ]\d))"
        date += f"{alone}(?:(?(apart){_GAP}+|{_GAP}*){_FIELDS['T']})?"
    weekday = r"(?:[^\W\d]{2,10}\W+)??" if "y" in order.lower() else ""
    return rf"[\[']?{weekday}{date}(?: ?\(.*\))?{_GAP}*"


def _month(word: str) -> float:
    named = (number for number, each in enumerate(_MONTHS.split(), 1) if re.match(each, word))
    return float(next(named, word))


def _moments(written: pd.Series, order: str) -> tuple[pd.Series, bool]:
    """Return the moments under one reading, with NaT where it fails, and whether they are in local time."""
    parts = stamps.fields(written, _pattern(order))
    parts["month"] = parts["month"].map({x: _month(x) for x in parts["month"].dropna().unique()})
    names = ["year", "month", "day", "ordinal", "hour", "minute", "second", "ahead", "more"]
    own = parts[names].astype(np.float64).fillna({"month": 1, "day": 1, "ordinal": 1, "ahead": 0, "more": 0})
    year = own["year"].mask(own["year"] < 100, (own["year"] + 31) % 100 + 1969)
    own["year"] = year.fillna(2001 - ((own["month"] == 2) & (own["day"] == 29)).any())
    offset = (HOUR * own["ahead"] + 60 * own["more"]) * np.where(parts["sign"] == "-", -1, 1)
    seconds = DAY * (own["ordinal"] - 1) + stamps.seconds(parts) - offset
    moments = pd.to_datetime(own[names[:3]], errors="coerce") + pd.to_timedelta(seconds.round(9), "s")
    beyond = (own[["ordinal", "hour", "minute", "second"]] > [366, 24, 59, 60]).any(axis=1)
    return moments.where(parts.notna().any(axis=1) & ~beyond), bool(parts["zone"].isna().all())


def _clock(written: pd.Series, moments: pd.Series, is_local: bool, fields: str, timezone: str | None) -> Clock:
    """Make a clock of the moments.

    A time that does not exist in the zone is NaN. Without a year, the largest of the `fields` wraps around.
    """
    dated = bool(re.search("[Yy]", fields))
    if timezone and is_local and dated:
        try:
            zone = zoneinfo.ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"--timezone {timezone!r} is unknown. Examples are Europe/Berlin and UTC.") from None
        way = -1 if moments.iloc[-1] < moments.iloc[0] else 1
        ordered = moments.iloc[::way]
        summer = ~(ordered <= ordered.cummax().shift()).to_numpy()  # the hour that comes twice, the first time round
        moments = ordered.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT").iloc[::way]
    first = moments.iloc[0]
    ticks = (moments - first).dt.total_seconds().to_numpy()
    if not dated:
        days = 365 + first.is_leap_year if re.search("[dj]", fields) else 1 if re.search("[THI]", fields) else 1 / 24
        ticks = stamps.unwrapped(ticks, DAY * days)
    return Clock(written, ticks, 1.0, first if dated else None, is_local and not timezone)


def readings(written: pd.Series, timezone: str | None = None) -> tuple[dict[str, Clock], int]:
    """Return the clock of each valid reading, and a row that the most nearly valid one fails on."""
    clocks, failed, cell, some = {}, [], written.iloc[0].lower(), written.iloc[:: len(written) // 1000 + 1]
    for order in _READINGS:
        if re.fullmatch(_pattern(order), cell) and order.replace("Ydm", "Ymd") not in clocks:
            moments, is_local = _moments(some, order)
            if len(some) < len(written) and moments.notna().all():
                moments, is_local = _moments(written, order)
            if moments.isna().any():
                failed.append(moments.isna())
            else:
                clocks[order] = _clock(written, moments, is_local, order, timezone)
    return clocks, min(failed, key=np.mean).idxmax() if failed else written.index[0]


def formatted(written: pd.Series, form: str, timezone: str | None) -> tuple[dict[str, Clock], int]:
    """Return what `readings` does, but only for a format that is given."""
    try:
        moments = pd.to_datetime(written, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    except (ValueError, re.error):
        raise ValueError(f"--time-format {form!r} is not made of strftime's codes, as '%d.%m.%y %H:%M' is.") from None
    if moments.isna().any():
        return {}, moments.isna().idxmax()
    return {"given": _clock(written, moments, "%z" not in form.lower(), "".join(re.findall("%.", form)), timezone)}, 0


def unevenness(clock: Clock) -> tuple[int, int]:
    """Count the steps that go against the others, and those that are not the usual one."""
    steps = np.nan_to_num(np.diff(clock.ticks))
    usual = np.median(steps[steps != 0]) if steps.any() else 0.0
    odd = np.abs(steps - usual) >= TOLERANCE * abs(usual)
    return min(int(np.sum(steps < 0)), int(np.sum(steps > 0))), int(odd.sum())


def evenest(clocks: dict[str, Clock], day_first: bool | None) -> Clock:
    """Choose the most even clock. Of a tie the first is taken, unless nothing says whether the day or month leads."""
    if day_first is not None:
        unwanted = "md" if day_first else "dm"
        clocks = {
            x: y for x, y in clocks.items() if not (x.lstrip("T")[:2] == unwanted and x.translate(_MIRROR) in clocks)
        }
    scores = {order: unevenness(clock) for order, clock in clocks.items()}
    order, *tied = (order for order, score in scores.items() if score == min(scores.values()))
    clock, mirror = clocks[order], order.translate(_MIRROR)
    example = str(clock.written.iloc[0])
    if "ymdT" in tied and day_first is None and min(np.abs(np.diff(clock.ticks)), default=0) >= 365 * DAY:
        warnings.warn(
            f"Dates like {example!r} are read year first. If years pass, say --day-first or --month-first.",
            stacklevel=2,
        )
        return clocks["ymdT"]
    if mirror not in tied or re.search(r"(?<![\d:])\d\d?\.\d\d?\.\d", example):
        return clock
    if not np.array_equal(clock.ticks, clocks[mirror].ticks):
        raise ValueError(f"dates like {example!r} can be read two ways. Say which with --day-first or --month-first.")
    return clock if clock.origin == clocks[mirror].origin else clock._replace(origin=None)
