"""The nights of a pipeline, from its records."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pkm_dask.errors import InputError
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.pipeline.record import FOLDER
from pkm_dask.store.location import Location

_RECORD = re.compile(r"[0-9]{8}T.*\.json")
_READS_AT_ONCE = 16


def night_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """One line of the history. The record of a firing that failed, or of an earlier release, tells less."""
    is_done, drift = record["outcome"] == "done", record.get("drift") or {}
    rows, sse = record.get("n_samples"), record.get("sse")
    shifts = [shift for shift in drift.get("relative_shift", ()) if shift is not None]
    return {
        **{
            name: record.get(name)
            for name in ("started", "outcome", "seconds", "new_rows", "error_ratio", "record")
        },
        "night": record.get("night") if is_done else None,
        "rows": record.get("labelled_rows", rows) if is_done else None,
        "error": record.get("mean_error", sse / rows if sse is not None and rows else None)
        if is_done
        else None,
        "drift": max(shifts, default=None) if is_done or record["outcome"] == "rejected" else None,
        "cluster_sizes": record.get("new_cluster_sizes", record.get("cluster_sizes")) if is_done else None,
        "failed_checks": [each["check"] for each in record.get("checks", ()) if not each["passed"]],
        "actions": record.get("actions", []),
    }


def read_nights(output: Location, names: Sequence[str]) -> list[dict[str, Any]]:
    """Records that have been removed are passed over."""
    with ThreadPoolExecutor(1 if output.is_local else _READS_AT_ONCE) as pool:
        records = pool.map(lambda name: (output / FOLDER / name.rpartition("/")[2]).read_json(), names)
        return [night_of(record) for record in records if isinstance(record, dict) and "outcome" in record]


def run_history(path: str, assignments: Sequence[str]) -> list[dict[str, Any]]:
    """`path` is a pipeline's file, or its output folder."""
    output = Location.of(path)
    if output.is_local and not output.is_folder():
        output = Location.of(load_pipeline(path, assignments).spec.output)
    if not (names := list(filter(_RECORD.fullmatch, (output / FOLDER).children()))):
        raise InputError(
            f"{output} holds no records. Check the path, and give the same --set values as to `pkm run`."
        )
    return read_nights(output, names)
