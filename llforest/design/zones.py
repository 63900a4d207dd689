"""Time zones by name, so that a column can be stored with its own."""

import datetime
import re
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

UTC = "+0000"
_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)")


def zone_name(zone: Any) -> str | None:
    """Return a name such as "Europe/Berlin" or "+0100", or None for a zone that has neither."""
    if zone.utcoffset(None) is not None:
        return datetime.time(tzinfo=zone).strftime("%z")
    # These are where zoneinfo, pytz and dateutil keep the name.
    for attribute in ("key", "zone", "_filename"):
        name = str(getattr(zone, attribute, "")).rpartition("zoneinfo/")[2]
        try:
            zone_named(name)
        except (LookupError, OSError, ValueError):
            continue
        return name
    return None


def zone_named(name: str) -> datetime.tzinfo:
    """Undo `zone_name`."""
    if (offset := _OFFSET.fullmatch(name)) is None:
        return ZoneInfo(name)
    size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
    return datetime.timezone(-size if offset[1] == "-" else size)


def zone_of(times: pd.Series) -> str | None:
    """Return the zone of a column of times. Several zones, or one with no name, count as UTC."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        zones = [times.dtype.tz]
    else:
        values = times.dropna() if times.dtype.kind == "O" else ()
        zones = list({id(z): z for v in values if (z := getattr(v, "tzinfo", None))}.values())
    names = set(map(zone_name, zones))
    return None if not names else (len(names) == 1 and names.pop()) or UTC
