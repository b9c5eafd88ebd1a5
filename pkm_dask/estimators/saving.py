"""A fitted estimator as a result store, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from pkm_dask.engine.layout import Layout
from pkm_dask.estimators.backend import one_pass
from pkm_dask.estimators.fitting import Fitted
from pkm_dask.estimators.outputs import like
from pkm_dask.jobs.writing import Staging, model_arrays, settings_attributes
from pkm_dask.readers.arrays.variable import as_native, plain_attributes
from pkm_dask.readers.objects.python_input import PythonInput
from pkm_dask.readers.outcome import compute_type
from pkm_dask.settings import Settings
from pkm_dask.solvers.model import Model
from pkm_dask.solvers.plan import layout_for
from pkm_dask.store.arrays import StoredArray
from pkm_dask.store.dataset import Coordinate, Grid
from pkm_dask.store.location import Location
from pkm_dask.store.result import Result, ResultWriter
from pkm_dask.store.visibility import SharedFolder
from pkm_dask.store.workspace import Workspace, claim


def save_result(
    output: Location,
    fitted: Fitted,
    rows: PythonInput | None,
    read_options: dict[str, Any],
    worker_timeout: float,
) -> None:
    outcome = {"n_iter": len(fitted.history), "converged": bool(fitted.converged), "unpacks": fitted.unpacks}
    attributes = settings_attributes(fitted.settings) | outcome | {"read_options": read_options}
    with claim(output, "result", []) as workspace:
        if rows is None:
            _write_model(workspace.stage(), fitted, attributes)
        else:
            _write_rows(workspace, fitted, rows, attributes, worker_timeout)
        workspace.publish()


def _write_model(location: Location, fitted: Fitted, attributes: dict[str, Any]) -> None:
    names = fitted.feature_names
    described: dict[str, Any] = {"n_features": len(names), "has_feature_names": fitted.has_names}
    described |= {"sse": fitted.sse, "space": str(fitted.model.feature_map)}
    arrays = model_arrays(fitted.model, names, fitted.history)
    no_rows = Layout((0,), attributes["block_rows"])
    ResultWriter(location, no_rows, {}).finish(arrays, None, attributes | described)


def _write_rows(
    workspace: Workspace, fitted: Fitted, data: PythonInput, attributes: dict[str, Any], worker_timeout: float
) -> None:
    dataset = data.dataset if data.template is None else replace(data.dataset, grid=_grid_of(data.template))
    model, dataset = fitted.model, fitted.model.readable(dataset)
    layout = layout_for(dataset, fitted.settings)
    with (
        one_pass(data, model, layout, worker_timeout) as sweeper,
        sweeper.executor.requiring(SharedFolder(workspace.location)),
    ):
        Staging(workspace, dataset, layout).write(sweeper, model, fitted.history, attributes)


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
    labels = soft = None
    if "labels" in result:
        if len(result.layout.regions) == 1:
            # That is only the number of rows, which would cut a larger input into crumbs.
            settings = replace(settings, block_rows=None)
        template = _template(result)
        labels = like(template, _lazy_rows(result, "labels"), "labels")
        if "probabilities" in result and (model.m or not converged):
            soft = like(template, _lazy_rows(result, "probabilities"), "probabilities")
    return Fitted(
        model, settings, result.array("objective"), converged, attributes["sse"], result.feature_names,
        attributes["has_feature_names"], compute_type(model.centers.dtype), labels, soft,
        # The command has always unpacked, and only its results name an input.
        unpacks=attributes.get("unpacks", "input" in attributes),
    )  # fmt: skip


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
    chunks += tuple((size,) for size in array.shape[len(chunks) :])
    unique = f"{name}-{result.attributes['header_crc32']}-{dask.base.tokenize(result.location.url)}"
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.map_blocks(_read_chunk, stored, name=unique, chunks=chunks, dtype=meta.dtype, meta=meta)
