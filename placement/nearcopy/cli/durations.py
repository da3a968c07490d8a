"""Lengths of time on the command line."""

import re

from nearcopy.errors import InputError, quoted

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(text: str, flag: str) -> float:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)\s*([smhd]?)", text.strip())):
        raise InputError(f"{flag} is {quoted(text)}", "write it like 90s, 15m, 6h or 1d")
    return float(match[1]) * _SECONDS[match[2]]
