"""What to export. This module imports nothing heavy, since the command's help needs it."""

from dataclasses import dataclass

from pkm_dask.errors import InputError


@dataclass(frozen=True)
class ExportOptions:
    memberships: bool = False
    source: bool = False
    columns: tuple[str, ...] = ()
    input: str | None = None
    centers: bool = False

    def __post_init__(self) -> None:
        if self.input is not None and not self.columns:
            raise InputError("--input says where --with finds its columns. Give that too, or leave it out.")
        if self.centers and self.adds_columns:
            raise InputError("--centers writes the centres in place of the rows. Give it alone.")

    @property
    def adds_columns(self) -> bool:
        return self.memberships or self.source or bool(self.columns)
