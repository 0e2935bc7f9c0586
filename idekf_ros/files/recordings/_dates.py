"""Dates as cameras write them: on the wall clock, with no zone."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ..._errors import IdekfError

_DATE = re.compile(r"(\d{4})[-.:/](\d\d?)[-.:/](\d\d?)[ T]+(\d\d?):(\d\d):(\d\d)((?:[.,]\d+){0,2})")


def parse_zone(name: str) -> tzinfo:
    """`UTC`, an offset such as `+02:00`, or a name such as `Europe/Helsinki`."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return timezone.utc
    if match := re.fullmatch(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name.upper()):
        return timezone(int(match[1] + "1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise IdekfError(f"'{name}' is no time zone; give UTC, an offset such as +02:00, or Europe/Helsinki") from None


def find_date(text: str, zone: tzinfo) -> float | None:
    """The first date in a text, in seconds since 1970. DJI writes 40,774,808 for 40.774808 seconds."""
    if not (match := _DATE.search(text)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        whole = datetime(year, month, day, hour, minute, second, tzinfo=zone).timestamp()
    except (ValueError, OverflowError):
        return None
    return whole + float("0." + re.sub(r"\D", "", match[7]))
