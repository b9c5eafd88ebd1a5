"""Rows keep their own weights and labels, though Dask may give them in another order each time."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pkm_dask import InputError, PKMeans
from pkm_dask.engine.executor import ThreadExecutor
from tests.estimators.support import nothing_computed
from tests.support import blobs, squared_distances

X, MEMBERS = blobs(400, 2, spread=3)
TABLE = pd.DataFrame(X, columns=["a", "b"]).assign(key=np.arange(400), w=MEMBERS * 1.0)
QUICK = {"init": "sample", "relocate": False, "random_state": 0}


def parts(columns, count):
    return dd.from_pandas(TABLE[columns], npartitions=count)


def merged():
    return parts(["key", "a", "b"], 4).merge(parts(["key", "w"], 3))


def from_files(folder):
    """Its index repeats."""
    for part in range(4):
        TABLE[100 * part : 100 * part + 100].to_parquet(folder / f"{part}.parquet", index=False)
    return dd.read_parquet(folder)


FRAMES = {
    "files": from_files,
    "merged": lambda _: merged(),
    "shuffled and filtered": lambda folder: from_files(folder).shuffle("key").query("key < 330"),
    "sorted with ties": lambda _: parts(list(TABLE), 4).sort_values("w"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FRAMES)
def test_weights_labels_and_distances_stay_with_their_rows(scheduler, name, tmp_path):
    frame = FRAMES[name](tmp_path)
    table = frame.compute()
    mean = PKMeans(1, **QUICK).fit(frame[["a", "b"]], sample_weight=frame.w * 2)
    np.testing.assert_allclose(mean.cluster_centers_[0], np.average(table[["a", "b"]], 0, table.w))
    assert mean.score(frame, sample_weight=frame.w * 2) == pytest.approx(-mean.inertia_)
    assert mean.labels_.shape == (len(table),)

    model = PKMeans(3, init=X[:3]).set_output(transform="pandas").fit(TABLE[["a", "b"]])
    with nothing_computed():
        labelled = model.assign(frame, "group")
    found = labelled.compute()
    assert sorted(found.key) == sorted(table.key)
    np.testing.assert_array_equal(found.group, model.labels_[found.key])
    by_key = frame.map_partitions(lambda part: part.set_index("key"), clear_divisions=True)
    distances = model.transform(by_key).compute()
    np.testing.assert_allclose(distances**2, squared_distances(X[distances.index], model.cluster_centers_))


def test_a_shuffle_that_is_repeated_at_every_sweep_changes_no_bit(client, monkeypatch):
    def fit():
        frame = merged()
        return PKMeans(3, init=X[:3], max_iter=4, tol=1).fit(frame[["a", "b"]], sample_weight=frame.w + 1)

    expected = PKMeans(3, init=X[:3], max_iter=4, tol=1).fit(X, sample_weight=MEMBERS + 1)
    with client.as_current():
        on_client = fit()
    monkeypatch.setattr(ThreadExecutor, "spare_memory", lambda self: 0)
    np.testing.assert_array_equal(fit().cluster_centers_, on_client.cluster_centers_)
    np.testing.assert_allclose(on_client.cluster_centers_, expected.cluster_centers_)


def test_columns_of_one_shuffled_array_stay_together():
    both = merged()[["a", "b", "w"]].to_dask_array(lengths=True)
    model = PKMeans(1, **QUICK).fit(both[:, :2], sample_weight=both[:, 2])
    np.testing.assert_allclose(model.cluster_centers_[0], np.average(X, 0, MEMBERS))


@pytest.mark.parametrize(
    "pair",
    [
        lambda frame: (frame[["a"]], TABLE.w.to_numpy()),
        lambda frame: (frame[["a"]].to_dask_array(), frame.w.to_dask_array()),
        lambda frame: (TABLE[["a"]], frame.w),
    ],
    ids=["numpy weights", "two arrays", "pandas rows"],
)
def test_weights_that_cannot_be_paired_are_refused(pair):
    rows, weights = pair(merged())
    with pytest.raises(InputError, match="no fixed order"):
        PKMeans(1).fit(rows, sample_weight=weights)


def test_pairing_by_position_warns_where_it_may_be_wrong():
    rows = TABLE[["a", "b"]]
    with pytest.warns(UserWarning, match="no fixed order"):
        model = PKMeans(1).fit(parts(["a", "b"], 4).sort_values("a"), sample_weight=TABLE.sort_values("a").w)
    np.testing.assert_allclose(model.cluster_centers_[0], np.average(X, 0, MEMBERS))
    with pytest.warns(UserWarning, match="different orders"):
        PKMeans(1).fit(rows.sort_values("a"), sample_weight=TABLE.w)
    with pytest.warns(UserWarning, match="'a', are also clustered"):
        PKMeans(1).fit(rows.abs(), sample_weight=rows.a.abs())
    with pytest.warns(UserWarning, match=r"Use assign\(X\)") as caught:
        model.predict(merged())
    assert caught[0].filename == __file__
