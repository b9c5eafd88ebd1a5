"""The models and baselines of the last nights, which outlive their results."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pkm_dask.core.arrays import Array
from pkm_dask.errors import InputError
from pkm_dask.jobs.writing import StoredFit
from pkm_dask.pipeline.ledger import Ledger, Night
from pkm_dask.pipeline.measuring import Measured
from pkm_dask.readers.rules import ReadRules
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.store.bundles import read_bundle, write_bundle
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location
from pkm_dask.store.replace import flush_to_disk
from pkm_dask.store.result import Result

FOLDER = "nights"
_LEAST_KEPT = 14
_NAME = re.compile(r"night-([0-9]+)\.(zarr|baseline\.npz)")
_OF_THE_FIT = ("n_iter", "converged", "parameters", "pixels", "plan", "k_range")
_OF_THE_CLUSTERS = ("cluster_size", "cluster_weight", "cluster_spread")


def fit_of(result: Result) -> StoredFit:
    """What it says of how its model came about, and of the rules to read its input by."""
    attributes = {name: result.attributes[name] for name in _OF_THE_FIT if name in result.attributes}
    rules = ReadRules.stored_in(result)
    attributes |= {"read_rules": {"flags": rules.flags, "columns": vars(rules.columns)}, "unpacks": True}
    return StoredFit(Settings.stored_in(result.attributes), result.array("objective"), attributes)


def write_model(
    place: Location,
    like: Result,
    model: Model,
    fit: StoredFit,
    arrays: Mapping[str, Array],
    sse: float | None,
) -> Result:
    """A result without rows, with the features of another. Whatever was in the place goes."""
    place.remove()
    fit = replace(fit, arrays=arrays)
    fit.write_model(place, model, like.feature_names, like.attributes["has_feature_names"], sse)
    if place.is_local:
        flush_to_disk(place.url)
    return Result.open(place)


def copy_model(result: Result, place: Location) -> Result:
    arrays, sse = result.arrays(_OF_THE_CLUSTERS), result.attributes.get("sse")
    return write_model(place, result, Model.load(result), fit_of(result), arrays, sse)


def error_of(result: Result) -> float | None:
    """The mean squared distance of its rows. One that is trimmed counts as lying at the radius."""
    masses, sse = result.masses, result.attributes.get("sse")
    trimmed = result.attributes.get("trimmed_weight", 0)
    if masses is None or sse is None or not (mass := masses.sum() + trimmed):
        return None
    return float((sse + (trimmed and trimmed * result.array("squared_radius"))) / mass)


class Nights:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._folder = ledger, ledger.output / FOLDER

    @property
    def next_number(self) -> int:
        return self._ledger.night.number + 1 if self._ledger.night else 1

    def place(self, number: int) -> Location:
        return self._folder / f"night-{number}.zarr"

    def has_model(self, number: int | None) -> bool:
        return number is not None and kind_of(self.place(number)) == "result"

    def model(self, number: int) -> Result:
        if not self.has_model(number):
            raise InputError(
                f"{self.place(number)} is missing or damaged. Restore it, or run once with --afresh."
            )
        return Result.open(self.place(number))

    def baseline(self, number: int) -> Measured:
        return Measured.load(read_bundle(self._folder / f"night-{number}.baseline.npz"))

    def with_baseline(self, night: Night, rows: Measured) -> Night:
        """The rows are as the night's model measures them."""
        write_bundle(self._folder / f"night-{night.number}.baseline.npz", rows.arrays())
        return replace(night, baseline=night.number, baseline_model=night.model)

    def named(self, wanted: str) -> Night:
        """By its number, or by its dated folder."""
        nights = self._ledger.nights
        for night in reversed(nights):
            if wanted and wanted in (str(night.number), night.folder):
                return night
        kept = f"Those kept are {nights[0].number} to {nights[-1].number}" if nights else "None is kept yet"
        raise InputError(f"--back-to {wanted}: there is no such night. {kept}; `pkm history` lists them.")

    def forget_old(self, keep: int | None) -> None:
        nights = self._ledger.nights
        del nights[: -max(keep or 0, _LEAST_KEPT)]
        needed: set[Any] = {
            ("zarr", number) for each in nights for number in (each.model, each.baseline_model)
        }
        needed |= {("baseline.npz", each.baseline) for each in nights}
        self._ledger.save()
        for found in filter(None, map(_NAME.fullmatch, self._folder.children())):
            if (found[2], int(found[1])) not in needed:
                (self._folder / found[0]).remove()
