"""Values from a caller: made plain, and refused in words if they are out of range."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from pkm_dask.errors import InputError


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that it holds. Anything else stays as it is."""
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_number(name: str, value: Any, limit: float, *, inclusive: bool) -> None:
    is_number = isinstance(value, Real) and math.isfinite(value)
    if not is_number or value < limit or (value == limit and not inclusive):
        relation = "of at least" if inclusive else "above"
        raise InputError(f"{name} must be a number {relation} {limit:g}, not {value!r}.")


def require_size(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (value >= 0 if isinstance(value, Integral) else 0 <= value <= 1):  # type: ignore[operator]
        raise InputError(
            f"{name} must be a whole number of rows, such as 500, or a share of them up to 1, such as 0.05, "
            f"not {value!r}."
        )


def column_list(name: str, value: Any) -> tuple[str, ...]:
    """From None, one column, or any collection of names and positions."""
    try:
        items = [] if value is None else [value] if isinstance(plain(value), str | int) else list(value)
    except TypeError:
        items = [None]
    if isinstance(value, Mapping) or any(item is None or isinstance(plain(item), bool) for item in items):
        raise InputError(f"{name} must be a column or a list of columns, not {value!r}.")
    return tuple(map(str, items))
