"""Workers with their own disks, working folders and users must read the driver's rows, or refuse."""

import os
import shutil

import h5py
import numpy as np
import pytest
import zarr

from pkm_dask import PKMeans
from tests.hosts.conftest import WORKERS
from tests.hosts.network import GROUP, STRANGER, address
from tests.support import blobs, write_table

pytestmark = pytest.mark.slow
X = blobs(1200)[0]
FIT = ("-k", 3, "--block-rows", 100, "--effort", "fast", "--init", "sample")


def save(path, rows=X):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zarr":
        zarr.create_array(path, data=rows, chunks=(100, 4), compressors=None, overwrite=True)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["X"] = rows
    elif path.suffix == ".csv":
        write_table(path, rows)
    else:
        np.save(path, rows)
    return path


def refusal(cluster, *arguments):
    messages = cluster.finished(*arguments, status=2)[1]
    assert "iteration" not in messages
    return messages.partition("Error:")[2]


@pytest.mark.parametrize(("command", "name"), [("fit", "a.npy"), ("fit", "a.h5"), ("ingest", "a.zarr")])
def test_a_stale_copy_on_one_workers_disk_is_refused(cluster, command, name):
    net = cluster.net
    for host in ("driver", *WORKERS):
        path = save(net.disk(host) / name, X + (host == "two"))
        # Not even the times give it away.
        for file in (path, *path.rglob("*")):
            os.utime(file, ns=(10**18, 10**18))
    flags = FIT if command == "fit" else ()
    message = refusal(cluster, command, net.local / name, *flags, "-o", net.shared / "stale.zarr")
    assert (address("two") in message, "another copy" in message) == (True, True)


def test_true_copies_pass_and_a_lone_table_needs_none(cluster):
    net = cluster.net
    for host in ("driver", *WORKERS):
        save(net.disk(host) / "copy.npy")
    save(net.disk("driver") / "alone.csv")
    expected = PKMeans(3, block_rows=100, effort="fast", init="sample", random_state=0).fit(X).inertia_
    for name in ("copy.npy", "alone.csv"):
        summary, _ = cluster.finished("fit", net.local / name, *FIT, "-o", net.shared / "copy.zarr")
        assert summary["sse"] == pytest.approx(expected, rel=1e-12)


def test_a_stale_work_folder_is_not_taken_for_the_shared_one(cluster):
    net = cluster.net
    for host in WORKERS:
        (folder := net.disk(host) / "out.zarr.pkm-work").mkdir()
        (folder / "probe").write_text("{}")
    assert "cannot see" in refusal(
        cluster, "fit", save(net.shared / "a.npy"), *FIT, "-o", net.local / "out.zarr"
    )


def test_a_worker_that_may_not_write_is_refused_at_the_start(cluster):
    (closed := cluster.net.shared / "closed").mkdir()
    os.chown(closed, 0, 0)
    closed.chmod(0o755)
    message = refusal(cluster, "fit", save(closed / "a.npy"), *FIT, "-o", closed / "out.zarr")
    assert (address("three") in message, "cannot write" in message, "umask" in message) == (True,) * 3
    assert os.listdir(closed) == ["a.npy"]


def test_a_worker_that_joins_later_is_checked_too(cluster):
    net = cluster.net
    cluster.end_worker("two")
    for host in ("driver", *WORKERS):
        save(net.disk(host) / "late.npy", X + (host == "two"))
    (hold := cluster.home("driver") / "hold").write_text("staged.*labels")
    with cluster.pkm("fit", net.local / "late.npy", *FIT, "-o", net.shared / "late.zarr") as run:
        run.wait_for((cluster.home("driver") / "held").exists)
        cluster.restore()
        # What the others held is gone with them, so the newcomer has to read.
        cluster.end_worker("one")
        cluster.end_worker("three")
        hold.unlink()
        run.finish(2)
    cluster.restore()
    assert "another copy" in run.messages


OPENINGS = ["zarr.open_array(path)", "da.from_zarr(zarr.open_array(path), inline_array=True)"]
PRELUDE = """
import os, zarr, dask.array as da
from pkm_dask import PKMeans
model = PKMeans(3, block_rows=100, effort="fast", init="sample", random_state=0)
"""


def test_an_estimator_reads_a_relative_path_as_the_driver_does(cluster):
    save(cluster.net.shared / "rows.zarr")
    found = cluster.python(f"""{PRELUDE}
os.chdir({str(cluster.net.shared)!r})
path = "rows.zarr"
answer = [(model.fit(X).inertia_, model.predict(X).compute().tolist()) for X in ({", ".join(OPENINGS)})]
""")
    expected = PKMeans(3, block_rows=100, effort="fast", init="sample", random_state=0).fit(X)
    assert found == [[expected.inertia_, expected.labels_.tolist()]] * len(OPENINGS)


def test_an_estimator_never_reads_fill_values_for_a_store_that_is_not_there(cluster):
    path = save(cluster.home("driver") / "mine.zarr")
    zarr.create_group(path.with_name("cube.zarr")).create_array("X", data=X, dimension_names=["row", "band"])
    found = cluster.python(f"""{PRELUDE}
import xarray
path, answer = "mine.zarr", []
model.fit(zarr.open_array(path)[:])
for X in ({", ".join(OPENINGS)}, da.from_zarr(path) + 1, xarray.open_zarr("cube.zarr", consolidated=False).X):
    for use in (model.fit, model.score, lambda X: model.predict(X).compute()):
        try:
            answer.append(repr(use(X))[:50])
        except ValueError as error:
            answer.append("cannot see" in str(error))
""")
    assert found == [True] * 12


def test_another_user_can_write_an_estimators_state(cluster):
    (scratch := cluster.net.shared / "scratch").mkdir()
    scratch.chmod(0o2775)
    owners = cluster.python(f"""{PRELUDE}
import dask, numpy, pathlib, shutil
from pkm_dask.engine.client import ClientExecutor
ClientExecutor.spare_memory = lambda self: 0
from pkm_dask.store.location import Location
Location.remove = shutil.rmtree = lambda *_, **__: None
with dask.config.set(temporary_directory={str(scratch)!r}):
    PKMeans(3, block_rows=20, max_iter=2, random_state=0).fit(numpy.random.default_rng(0).random((600, 2)))
files = pathlib.Path({str(scratch)!r}).rglob("zarr.json")
answer = sorted({{(file.stat().st_uid, file.stat().st_gid) for file in files}})
""")
    shutil.rmtree(scratch)
    assert owners == [[0, GROUP], [STRANGER, GROUP]]
