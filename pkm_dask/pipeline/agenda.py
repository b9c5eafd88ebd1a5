"""What a night that goes file by file has to do: which model it starts from, and which files it reads."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkm_dask.errors import InputError
from pkm_dask.jobs.resuming import digest_arrays
from pkm_dask.jobs.starts import earlier_result
from pkm_dask.pipeline.firing import Firing, unusual
from pkm_dask.pipeline.ledger import MIRROR, Counted, Night
from pkm_dask.pipeline.summaries import Summaries
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.store.result import Result
from pkm_dask.store.versions import digest


def digest_model(model: Model, *, with_centers: bool) -> str:
    """Without the centres it names the space that they lie in."""
    own = () if with_centers else ("centers", "mapped_centers", *model.arrays)
    arrays = (values for name, values in model.stored_arrays().items() if name not in own)
    return digest_arrays(
        np.array(values.tolist()) if values.dtype.kind in "OT" else values for values in arrays
    )


def terms_of(firing: Firing, model: Model) -> dict[str, Any]:
    """A file's summary holds for as long as the "space" does, and its labels while the "export" does too."""
    export = firing.spec.export
    return {
        "space": digest([firing.epoch, digest_model(model, with_centers=False)]),
        "export": digest(unusual(export.options)) if export.name else None,
    }


@dataclass(frozen=True)
class Agenda:
    before: Night | None
    """The night that it follows, or goes back to."""
    start: Result | None
    """Its model. None calls for a whole fit."""
    is_own: bool
    """Whether that model is the one of `before`."""
    files: dict[str, Counted]
    """What the ledger is to have, as far as that is known before any file is read."""
    to_read: list[str]

    @classmethod
    def of(cls, firing: Firing) -> "Agenda":
        if firing.intake.listing.are_images or firing.job.read.wants_images:
            raise InputError(
                f"`update: {firing.spec.runs.update}` goes file by file, and each image is only one row. "
                "Leave it out, or give each night's images to `pkm ingest`, and make the folder of those "
                "stores the input."
            )
        ledger, orders = firing.ledger, firing.orders
        before = (
            None
            if orders.afresh
            else ledger.night
            if orders.back_to is None
            else firing.nights.named(orders.back_to)
        )
        start, is_own = _starting_model(firing, before)
        terms = terms_of(firing, Model.load(start)) if start and is_own else {}
        stored = ledger.parts or {}
        holds = {name: name in terms and terms[name] == stored.get(name) for name in ("space", "export")}
        files = _carried_over(firing, holds["export"]) if holds["space"] else {}
        wants_parts, wants_summaries = bool(firing.spec.export.name), firing.spec.runs.update == "incremental"
        last_model = before.model if before and orders.back_to is not None else math.inf
        slots = itertools.count(max((each.slot for each in files.values()), default=-1) + 1)
        to_read = []
        for name, arrival in firing.intake.ready.items():
            old = files.get(name)
            if old is None or old.version != arrival.version:
                files[name] = Counted(arrival.version, old.slot if old else next(slots))
            elif not old.rows or not (
                orders.relabel
                or old.model > last_model
                or (wants_parts and not old.part)
                or (wants_summaries and not old.summary)
            ):
                continue
            to_read.append(name)
        return cls(before, start, is_own, files, to_read)


def _starting_model(firing: Firing, before: Night | None) -> tuple[Result | None, bool]:
    job = firing.job
    if before and (firing.orders.back_to is not None or before.epoch == firing.epoch):
        return firing.nights.model(before.model), True
    if firing.spec.runs.update != "predict":
        return None, False
    if given := earlier_result(job.settings.init):
        if (k := given.attributes["n_clusters"]) not in job.ks:
            raise InputError(f"{given.location} has {k} clusters. Give `k: {k}` to label with it.")
        return given, False
    if before:
        stored = Settings.stored_in((model := firing.nights.model(before.model)).attributes)
        if stored.n_clusters in job.ks and (stored.solver, stored.map_settings) == (
            job.settings.solver,
            job.settings.map_settings,
        ):
            return model, True
    return None, False


def _carried_over(firing: Firing, keeps_parts: bool) -> dict[str, Counted]:
    """The files that are still there, less what they have lost. One that waits stays as it was read."""
    ledger, intake = firing.ledger, firing.intake
    parts = set((ledger.output / MIRROR).children()) if keeps_parts else set()
    summaries, live = Summaries(ledger.output).stored(), intake.arrivals.keys() - set(intake.aside)
    return {
        name: replace(
            each, part=each.part if each.part in parts else None,
            summary=each.summary if each.summary in summaries else None,
        )
        for name, each in ledger.files.items()
        if name in live
    }  # fmt: skip
