"""A fitted estimator as a result store, and back."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from pkm_dask.checks import plain
from pkm_dask.estimators.backend import one_pass
from pkm_dask.estimators.chunking import CHUNK_ENTRIES
from pkm_dask.estimators.fitting import Fitted
from pkm_dask.estimators.outputs import like
from pkm_dask.estimators.released import missing_since
from pkm_dask.estimators.streaming import Stream
from pkm_dask.jobs.pixels import pixels_of
from pkm_dask.jobs.writing import Staging, StoredFit
from pkm_dask.readers.arrays.variable import as_native, plain_attributes
from pkm_dask.readers.objects.python_input import PythonInput
from pkm_dask.readers.outcome import compute_type
from pkm_dask.readers.rules import ReadRules
from pkm_dask.settings import STARTS, Settings, parse_weights
from pkm_dask.solvers.layout import fit_layout
from pkm_dask.solvers.model import Model
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Coordinate, Grid
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result
from pkm_dask.store.urls import without_secrets
from pkm_dask.store.visibility import SharedFolder
from pkm_dask.store.workspace import claim


def save_result(
    output: Location,
    fitted: Fitted,
    data: PythonInput | None,
    parameters: dict[str, Any],
    worker_timeout: float,
) -> None:
    """Write a result. `parameters` are the estimator's present ones, as plain values."""
    model, settings = fitted.model, replace(fitted.settings, n_clusters=len(fitted.model.centers))
    parameters = parameters | (fitted.parameters or {})
    dim, missing, init = (parameters[name] for name in ("feature_dim", "missing", "init"))
    attributes = {
        "n_iter": len(fitted.history),
        "converged": bool(fitted.converged),
        "unpacks": fitted.unpacks,
        "read_options": {
            "feature_dim": None if dim is None else str(dim),
            "missing": None if missing == "auto" else missing,
        },
        "parameters": _storable(parameters, settings),
        **({"plan": fitted.plan} if fitted.plan else {}),
        **(fitted.attributes or {}),
    }
    if rules := fitted.rules:
        # The estimator's own may have been changed since it was loaded.
        flags = rules.flags | {"missing": None if missing == "auto" else missing}
        attributes["read_rules"] = asdict(replace(rules, flags=flags))
    arrays = (
        {"initial_centers": init}
        if isinstance(init, np.ndarray) and init.shape == model.centers.shape
        else {}
    )
    extras, of_stream = fitted.stream.stored() if fitted.stream else ({}, {})
    if data is None and fitted.masses is not None:
        arrays["fitted_weight"] = fitted.masses
    fit = StoredFit(settings, fitted.history, attributes | of_stream, arrays, extras)
    with claim(output, "result", []) as workspace:
        if data is None:
            sse = None if np.isnan(fitted.sse) else fitted.sse
            fit.write_model(workspace.stage(), model, fitted.feature_names, fitted.has_names, sse)
        else:
            if data.template is not None:
                data = replace(data, dataset=replace(data.dataset, grid=_grid_of(data.template)))
            with (
                one_pass(
                    data, model, fit_layout(model.readable(data.dataset), settings), worker_timeout
                ) as rows,
                rows.sweeper.executor.requiring(SharedFolder(workspace.location)),
            ):
                Staging(workspace).write(rows, model, fit)
        workspace.publish()


def of_the_fit(parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters that decide a model. The others say how to read and run, at each call."""
    names = {part.name for part in fields(Settings)} - {"block_rows"} | {
        "n_init",
        "random_state",
        "categorical",
    }
    return {name: parameters[name] for name in names & parameters.keys()}


def _storable(parameters: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """A generator is stored as the seed that it gave, a function as "auto", and a secret not at all."""
    stored = {"init": "auto", "random_state": settings.seed}
    for name, value in parameters.items():
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        is_text = isinstance(value, str) and value == without_secrets(value)
        if value is None or is_text or (isinstance(value, int | float) and math.isfinite(value)):
            stored[name] = value
        elif name == "column_weights" and isinstance(value, Mapping):
            stored[name] = {str(column): float(weight) for column, weight in value.items()}
        elif name in ("categorical", "log", "column_weights"):
            stored[name] = [each if isinstance(each, int) else str(each) for each in map(plain, value)]
    return stored | {"n_clusters": settings.n_clusters}


def stored_parameters(result: Result, settings: Settings) -> dict[str, Any]:
    """As they were given. Of those that the store lacks, the values that its fit decided."""
    reading = result.attributes.get("read_options", {})
    dim, flags = reading.get("feature_dim"), ReadRules.stored_in(result).flags
    decided = asdict(settings) | {
        "init": settings.init if settings.init in STARTS else "auto",
        "random_state": settings.seed,
        "feature_dim": int(dim) if dim and dim.removeprefix("-").isdecimal() else dim,
        "missing": missing_since(result.attributes["pkm_version"], flags.get("missing") or "auto"),
        "categorical": list(flags.get("categorical", ())) or None,
        "log": list(settings.log) or None,
        "column_weights": dict(parse_weights(settings.column_weights)) or None,
    }
    given = {"init": result.array("initial_centers")} if "initial_centers" in result else {}
    return decided | result.attributes.get("parameters", {}) | given


def _grid_of(template: Any) -> Grid:
    from xarray.conventions import encode_cf_variable

    coords = {}
    for name, coordinate in template.coords.items():
        if len(getattr(template.indexes.get(name), "names", ())) > 1 and name in template.dims:
            continue  # Zarr cannot hold a MultiIndex, but its levels are coordinates too.
        encoded = encode_cf_variable(coordinate.variable.to_base_variable().drop_encoding())
        attributes = {key: value for key, value in encoded.attrs.items() if key != "_FillValue"}
        dims = tuple(map(str, encoded.dims))
        coords[str(name)] = Coordinate(dims, as_native(encoded.values), plain_attributes(attributes))
    return Grid(tuple(map(str, template.dims)), template.shape, coords)


def load_result(result: Result) -> Fitted:
    attributes, model = result.attributes, Model.load(result)
    converged = attributes.get("converged", True)
    settings = Settings.stored_in(attributes)
    sse, labels, soft = np.nan if attributes["sse"] is None else attributes["sse"], None, None
    if "labels" in result:
        if len(result.layout.regions) == 1:
            # That is only the number of rows, which would cut a larger input into crumbs.
            settings = replace(settings, block_rows=None)
        template = _template(result)
        labels = like(template, _lazy_rows(result, "labels"), "labels")
        if "probabilities" in result and (model.is_soft or not converged):
            soft = like(template, _lazy_rows(result, "probabilities"), "probabilities")
    return Fitted(
        model, settings, result.array("objective"), converged, sse, result.feature_names,
        attributes["has_feature_names"], compute_type(model.centers.dtype), labels, soft,
        # The command has always unpacked, and only its results name an input.
        unpacks=attributes.get("unpacks", "input" in attributes), plan=attributes.get("plan"),
        rules=ReadRules.stored_in(result), attributes=_of_the_input(attributes), masses=result.masses,
        stream=Stream.stored_in(result),
    )  # fmt: skip


def _of_the_input(attributes: Mapping[str, Any]) -> dict[str, Any]:
    shape, column_major = pixels_of(attributes)
    pixels = {"pixels": {"shape": list(shape), "column_major": column_major}} if shape else {}
    return pixels | {name: attributes[name] for name in ("filled",) if name in attributes}


def _template(result: Result) -> Any:
    if len(result.layout.shape) == 1:
        return None
    import xarray

    return xarray.open_zarr(result.location.zarr_store(read_only=True))["labels"]


def _read_chunk(stored: StoredArray, block_info: Any = None) -> Any:
    return stored.read_region(tuple(slice(*ends) for ends in block_info[None]["array-location"]))


def _lazy_rows(result: Result, name: str) -> Any:
    """Through our own reader, which refuses a missing chunk where Zarr would give zeros."""
    import dask.array

    stored = StoredArray(result.location / name)
    array, chunks = stored.open(), result.layout.sizes
    if array.ndim > len(chunks):
        # The store is cut by clusters, so fewer rows would each decode all of a block.
        width = max(CHUNK_ENTRIES // math.prod(array.chunks), 1) * array.chunks[-1]
        chunks += dask.array.core.normalize_chunks(width, array.shape[-1:])
    unique = f"{name}-{result.attributes['header_crc32']}-{dask.base.tokenize(result.location.url)}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.map_blocks(_read_chunk, stored, name=unique, chunks=chunks, dtype=meta.dtype, meta=meta)
