"""Tell column names that are numbers, such as positions, years or wavelengths, from a first row of data."""

import itertools
from collections.abc import Sequence
from typing import Literal

Row = Sequence[float]


def steps_between(values: Row) -> list[float]:
    return [after - before for before, after in itertools.pairwise(values)]


def _is_ordered(values: Row) -> bool:
    steps = steps_between(values)
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)


def _counts_up(values: Row) -> bool:
    return all(step == 1 for step in steps_between(values))


def _are_years(values: Row) -> bool:
    return all(1800 <= value <= 2200 and value % 1 == 0 for value in values)


def _is_far_from(value: float, others: Row) -> bool:
    low, high = min(others), max(others)
    return not low - (high - low) <= value <= high + (high - low)


def judge_first_row(
    first: Row, below: Sequence[Row], *, has_blank_corner: bool
) -> Literal["names", "unsure", "data"]:
    """Names follow a pattern that the rows below do not. A longer pattern needs less other evidence."""
    if not _is_ordered(first):
        return "data"
    width, columns = len(first), list(zip(*below, strict=True))
    if first[0] == 0 and _counts_up(first):
        has_fractions = all(any(value % 1 for value in column) for column in columns)
        breaks_pattern = not _counts_up(below[0])
        if has_blank_corner or (width > 1 and has_fractions) or (width > 3 and breaks_pattern):
            return "names"
        return "unsure" if breaks_pattern or has_fractions else "data"
    if _are_years(first) and 2 * sum(map(_are_years, below)) < len(below):
        return "names" if width > 1 else "unsure"
    if len(below) < 4:
        return "data"
    is_even = width > 2 and len({round(step, 9) for step in steps_between(first)}) == 1
    stands_alone = 4 * sum(map(_is_ordered, below)) < len(below)
    is_far = all(map(_is_far_from, first, columns))
    is_long = width >= (5 if is_even else 8)
    return "names" if (is_even and is_far) or (is_long and stands_alone) else "data"
