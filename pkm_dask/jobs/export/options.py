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
    by_cluster: bool = False
    vectors: bool = False
    nearest: int | None = None
    sample: int | None = None

    def __post_init__(self) -> None:
        if self.input is not None and not self.rereads:
            raise InputError("--input says where --with and --vectors read. Give one too, or leave it out.")
        for flag, count in (("--nearest", self.nearest), ("--sample", self.sample)):
            if count is not None and count < 1:
                raise InputError(f"{flag} is a number of rows. Give at least 1, not {count}.")
        if self.nearest and self.sample:
            raise InputError("--nearest and --sample each choose the rows. Give one of them.")
        if self.centers and (
            self.memberships or self.source or self.rereads or self.by_cluster or self.selects
        ):
            raise InputError("--centers writes the centres in place of the rows. Give it alone.")

    @property
    def rereads(self) -> bool:
        return self.vectors or bool(self.columns)

    @property
    def selects(self) -> bool:
        return bool(self.nearest or self.sample)
