"""How to draw a report. This module imports nothing heavy, since the command's help needs it."""

import re
from dataclasses import dataclass

from pkm_dask.errors import InputError


@dataclass(frozen=True)
class ReportOptions:
    image_shape: str | None = None
    """Draw each centre as an image of HEIGHTxWIDTH, or HEIGHTxWIDTHx3 for colour."""
    column_major: bool = False
    """The pixels run down each column first, as MATLAB stores them."""

    def __post_init__(self) -> None:
        if self.image_shape is None:
            if self.column_major:
                raise InputError("The order of pixels needs an image shape. Give one, such as 32x32.")
        elif not re.fullmatch(r"[1-9][0-9]*x[1-9][0-9]*(x3)?", self.image_shape):
            raise InputError(
                f"{self.image_shape!r} is not an image shape. Write it like 32x32, or 32x32x3 for colour."
            )

    @property
    def shape(self) -> tuple[int, ...] | None:
        return tuple(map(int, self.image_shape.split("x"))) if self.image_shape else None
