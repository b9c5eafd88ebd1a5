"""A cron expression, rewritten so that every scheduler reads the same times from it."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from cronsim import CronSim, CronSimError

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}
_WEEKDAYS = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
Values = tuple[int, ...] | None
"""None is every value."""


def _some(values: Iterable[int], n_possible: int) -> Values:
    chosen = tuple(sorted(set(values)))
    return None if len(chosen) == n_possible else chosen


def _listed(values: Values, through: str, digits: int = 1) -> str:
    if values is None:
        return "*"
    parts = []
    for _, pairs in itertools.groupby(enumerate(values), lambda pair: pair[1] - pair[0]):
        run = [f"{value:0{digits}}" for _, value in pairs]
        parts += [f"{run[0]}{through}{run[-1]}"] if len(run) > 2 else run
    return ",".join(parts)


@dataclass(frozen=True)
class Timetable:
    minutes: Values
    hours: Values
    days: Values
    months: Values
    weekdays: Values
    """Sunday is 0. With both days and weekdays, a date needs only one of them."""

    @classmethod
    def parse(cls, text: str) -> "Timetable":
        expression = _SHORTHANDS.get(text.strip(), text)
        advice = 'Give minute, hour, day, month and weekday, such as "30 2 * * *"'
        try:
            # Seconds, L and # are extensions that these schedulers lack.
            if len(expression.split()) != 5 or re.search(r"#|(?<!ju)l", expression.lower()):
                raise CronSimError("it needs five plain fields")
            cron = CronSim(expression, datetime(2000, 1, 1))
        except CronSimError as error:
            raise ValueError(f"{text!r} is not a cron expression ({str(error).lower()}). {advice}") from None
        days = _some(cron.days, 31)
        weekdays = _some((day % 7 for day in cron.weekdays if isinstance(day, int)), 7)
        if cron.day_and and days and weekdays:
            raise ValueError(
                f"schedulers disagree on {text!r}, which has both days and weekdays and steps over * in one. "
                "List the values instead"
            )
        if not cron.day_and and not (days and weekdays):
            days = weekdays = None
        return cls(_some(cron.minutes, 60), _some(cron.hours, 24), days, _some(cron.months, 12), weekdays)

    def for_cron(self) -> str:
        fields = (self.minutes, self.hours, self.days, self.months, self.weekdays)
        return " ".join(_listed(values, "-") for values in fields)

    def for_systemd(self) -> list[str]:
        """One calendar expression needs both its day and its weekday, so cron's either takes two."""
        minutes, hours, days, months = (
            _listed(values, "..", 2) for values in (self.minutes, self.hours, self.days, self.months)
        )
        by_day = f"*-{months}-{days} {hours}:{minutes}:00"
        if self.weekdays is None:
            return [by_day]
        by_weekday = f"{','.join(_WEEKDAYS[day] for day in self.weekdays)} *-{months}-* {hours}:{minutes}:00"
        return [by_day, by_weekday] if self.days else [by_weekday]
