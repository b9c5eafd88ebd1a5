"""Dask and Zarr input, on threads and on a cluster."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import get_task_stream
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from pkm_dask import FuzzyCMeans, InputError, PKMeans
from pkm_dask.engine.client import ClientExecutor
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.estimators import backend
from pkm_dask.events import ignore
from pkm_dask.readers.objects.arrays import Request, open_array
from pkm_dask.settings import Settings
from pkm_dask.solvers.layout import fit_layout
from tests.estimators.support import assert_consistent, assert_same_fit, nothing_computed
from tests.support import blobs

# Few sweeps, since each is a round of the scheduler.
QUICK = {"init": "sample", "random_state": 0}


def on_threads(model, X, **options):
    with dask.config.set(scheduler="threads"):
        return model.fit(X, **options)


@pytest.mark.parametrize(
    ("n_rows", "k", "chunks"),
    [(10, 2, ((0, 5, 5), 4)), (100, 5, ((2, 98), 4)), (100, 3, (30, 1)), (100, 3, (100, (3, 1)))],
)
@pytest.mark.parametrize("block_rows", [None, 4 * 7])
def test_awkward_chunks_give_the_result_of_numpy(scheduler, n_rows, k, chunks, block_rows):
    X, _ = blobs(n_rows)
    lazy = da.from_array(X, chunks)
    model = PKMeans(k, block_rows=block_rows, **QUICK).fit(lazy)
    assert_same_fit(model, on_threads(PKMeans(k, block_rows=block_rows, **QUICK), X))
    assert_consistent(model, X)
    np.testing.assert_array_equal(model.predict(lazy), model.labels_)
    np.testing.assert_allclose(model.transform(lazy), model.transform(X))
    assert model.labels_.chunks == lazy.chunks[:1]


def test_unknown_chunk_sizes(scheduler):
    X, _ = blobs(200)
    wanted = (X[:, 0] > X[:, 0].min() + 1) & (np.arange(200) >= 50)
    weights, mask = np.linspace(1, 2, 200), da.from_array(wanted, 50)
    lazy = da.from_array(X, (50, 2))[mask]
    model = PKMeans(3, **QUICK).fit(lazy, sample_weight=da.from_array(weights, 50)[mask])
    assert np.isnan(lazy.shape[0])
    assert_same_fit(model, on_threads(PKMeans(3, **QUICK), X[wanted], sample_weight=weights[wanted]))
    np.testing.assert_array_equal(model.predict(lazy), model.labels_)
    np.testing.assert_array_equal(model.predict_proba(lazy), model.probabilities_)


@pytest.mark.parametrize("kind", [PKMeans, FuzzyCMeans])
def test_a_random_start_gives_the_same_bits_anywhere(scheduler, kind):
    X, _ = blobs(120)
    options = {"block_rows": 60, "standardize": True, "random_state": 0}
    lazy, eager = kind(3, **options).fit(da.from_array(X, 25)), on_threads(kind(3, **options), X)
    assert_same_fit(lazy, eager)
    np.testing.assert_allclose(lazy.probabilities_, eager.probabilities_)


def test_lazy_input_gives_lazy_output(estimator):
    lazy = da.from_array(blobs()[0], (200, 2))
    model = estimator(3).fit(lazy)
    with nothing_computed():
        outputs = [model.labels_, model.probabilities_]
        outputs += [
            getattr(model, name)(lazy) for name in ("predict", "predict_proba", "transform", "margin")
        ]
    for output in outputs:
        assert isinstance(output, da.Array)
        computed = output.compute()
        assert (computed.shape, computed.dtype) == (output.shape, output.dtype)


def test_outputs_of_two_models_do_not_share_tasks():
    lazy = da.from_array(blobs()[0], 200)
    two, three = dask.compute(*(PKMeans(k, **QUICK).fit(lazy).probabilities_ for k in (2, 3)))
    assert (two.sum(axis=0) > 0).tolist() + (three.sum(axis=0) > 0).tolist() == [True] * 5


def test_a_bad_value_in_a_lazy_prediction_is_placed():
    X, _ = blobs(30)
    model = PKMeans(3, **QUICK).fit(X)
    X[23, 1] = np.nan
    with pytest.raises(InputError, match=r"In chunk \(2,\) of X: Row 3 "):
        model.predict(da.from_array(X, 10)).compute()


@pytest.mark.parametrize(("chunk_rows", "is_kept"), [(100_000, True), (1000, False), (10**6, False)])
def test_only_chunks_far_from_the_ideal_are_changed(chunk_rows, is_kept):
    data = open_array(da.zeros((10**6, 16), chunks=(chunk_rows, 16)), Request(), ignore)
    regions = fit_layout(backend.with_lazy_chunks(data), Settings(8)).regions
    assert (regions[0][0].stop == chunk_rows) == is_kept


def test_dask_frames(scheduler):
    table = pd.DataFrame(blobs(200)[0], columns=list("abcd"), index=np.arange(200) * 3).assign(w=2.0)
    frame = dd.from_pandas(table, npartitions=4)
    table, frame = table[table.a > -5], frame[frame.a > -5]
    model = PKMeans(3, **QUICK).fit(frame[list("abcd")], sample_weight=frame.w)
    eager = on_threads(PKMeans(3, **QUICK), table[list("abcd")], sample_weight=table.w)
    assert_same_fit(model, eager)
    assert model.score(frame, sample_weight=2) == eager.score(table, sample_weight=table.w) == -model.inertia_
    with nothing_computed():
        labels = model.predict(frame[list("wdcba")])
        labelled = frame.assign(cluster=dd.from_dask_array(labels, index=frame.index))
        assigned = model.assign(frame)
        distances = model.set_output(transform="pandas").transform(frame)
        with pytest.raises(InputError, match="lacks 'b'"):
            model.predict(frame.drop(columns="b"))
    np.testing.assert_array_equal(labelled.compute().cluster, eager.labels_)
    pd.testing.assert_frame_equal(assigned.compute(), eager.assign(table))
    pd.testing.assert_frame_equal(distances.compute(), eager.set_output(transform="pandas").transform(table))


def test_zarr_arrays(scheduler, tmp_path):
    X, members = blobs(200, dtype="float32")
    group = zarr.open_group(tmp_path / "data.zarr")
    stored = group.create_array("X", data=X, chunks=(30, 2))
    weights = group.create_array("w", data=members + 1, chunks=(70,))
    model = PKMeans(3, block_rows=90, **QUICK).fit(stored, sample_weight=weights)
    assert isinstance(model.labels_, da.Array)
    assert_same_fit(model, on_threads(PKMeans(3, block_rows=90, **QUICK), X, sample_weight=members + 1))
    data = model.predict(stored).persist()
    before = data.compute()
    stored[:] = X[::-1]
    np.testing.assert_array_equal(model.predict(stored), before[::-1])
    with pytest.raises(InputError, match="one of its arrays: X, w"):
        model.fit(group)


def test_the_active_client_does_the_work_and_is_not_pickled(client):
    X, members = blobs(20_000, spread=30)
    with client.as_current(), get_task_stream(client) as stream:
        model = PKMeans(3, block_rows=5000, **QUICK).fit(da.from_array(X, 5000).persist())
        assert adjusted_rand_score(members, model.labels_) == 1
    assert len({task["worker"] for task in stream.data if "assign" in str(task["key"])}) == 2
    pickled = pickle.dumps(model)
    assert len(pickled) < 5000
    copy = pickle.loads(pickled)
    assert adjusted_rand_score(members, copy.predict(X)) == 1
    assert hasattr(model, "labels_")
    with pytest.raises(AttributeError, match=r"Use predict\(X\)"):
        _ = copy.labels_


def test_numpy_input_on_a_client_keeps_its_labels_in_a_pickle(client):
    X, _ = blobs()
    with client.as_current():
        model = FuzzyCMeans(3, block_rows=300, **QUICK).fit(X)
    copy = pickle.loads(pickle.dumps(model))
    assert_same_fit(copy, FuzzyCMeans(3, block_rows=300, **QUICK).fit(X))
    np.testing.assert_array_equal(copy.probabilities_, model.probabilities_)


def test_fits_inside_tasks_do_not_wait_for_each_other(client):
    X, _ = blobs()
    futures = [client.submit(PKMeans(k, **QUICK).fit, X) for k in (2, 3)]
    assert_same_fit(futures[1].result(timeout=300), PKMeans(3, **QUICK).fit(X))


@pytest.fixture
def no_memory(monkeypatch, tmp_path):
    """Nothing fits in memory. Gives the names of the state written, and checks that none is left."""
    written, new_slots = [], backend.TemporarySpillStore.new_slots

    def record(self, fields, n_blocks):
        slots = new_slots(self, fields, n_blocks)
        written.extend(fields if slots else ())
        return slots

    monkeypatch.setattr(backend.TemporarySpillStore, "new_slots", record)
    for executor in (ThreadExecutor, ClientExecutor):
        monkeypatch.setattr(executor, "spare_memory", lambda self: 0)
    with dask.config.set(temporary_directory=str(tmp_path)):
        yield written
    assert not list(tmp_path.iterdir())


def stopped_early(X, **options):
    with pytest.warns(ConvergenceWarning):
        return PKMeans(3, block_rows=60, max_iter=3, random_state=0, **options).fit(X)


@pytest.fixture(scope="module")
def in_memory():
    return stopped_early(blobs(120)[0])


def test_state_that_outgrows_memory_goes_to_disk(in_memory, scheduler, no_memory):
    model = stopped_early(da.from_array(blobs(120)[0], 25))
    assert "probabilities" in no_memory
    assert_same_fit(model, in_memory)
    np.testing.assert_array_equal(model.probabilities_, in_memory.probabilities_)


def test_state_stays_on_workers_that_cannot_see_the_folder(in_memory, client, no_memory, monkeypatch):
    monkeypatch.setattr(ClientExecutor, "ask_workers", lambda *_: {"far away": "a file that is not here"})
    with client.as_current():
        model = stopped_early(da.from_array(blobs(120)[0], 25))
        assert_same_fit(model, in_memory)
    assert not no_memory
