"""Lengths of time in a pipeline file, such as 90s, 10m, 36h, 30d or 2w."""

import re
from typing import Annotated

from pydantic import AfterValidator

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_AMOUNT = re.compile(rf"([0-9]*\.?[0-9]+) ?({'|'.join(_SECONDS)}|)")
_EXAMPLES = "such as 90s, 10m, 36h, 30d or 2w"


def is_duration(text: str) -> bool:
    return text[-1].isalpha()


def amount_of(text: str) -> float:
    """Seconds, or the plain number. 0 if it is neither."""
    found = _AMOUNT.fullmatch(text)
    return float(found[1]) * _SECONDS.get(found[2], 1) if found else 0.0


def valid_age(text: str) -> str:
    if not amount_of(text):
        raise ValueError(f"give a number above 0, or a duration {_EXAMPLES}, not {text!r}")
    return text


def _valid_duration(text: str) -> str:
    if not (amount_of(text) and is_duration(text)):
        raise ValueError(f"give a duration above 0 with its unit, {_EXAMPLES}, not {text!r}")
    return text


Duration = Annotated[str, AfterValidator(_valid_duration)]


def in_words(seconds: float) -> str:
    unit = next((unit for unit in "dhm" if seconds >= 2 * _SECONDS[unit]), "s")
    return f"{round(seconds / _SECONDS[unit], 1):g}{unit}"
