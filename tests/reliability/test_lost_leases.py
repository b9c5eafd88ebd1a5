"""A writer that loses its lease on MinIO changes nothing more, wherever it is at that moment."""

import json
import signal
import sys

import numpy as np
import pytest

from pkm_dask import PKMeans
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.errors import OutputBusyError, StorageError
from pkm_dask.events import ignore
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.jobs.ingest import run_ingest
from pkm_dask.jobs.predict import run_predict
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import Settings
from pkm_dask.store import lock
from pkm_dask.store.location import Location
from pkm_dask.store.remote import Storage
from pkm_dask.store.workspace import claim
from tests.pipeline.conftest import Project
from tests.reliability.processes import Running
from tests.support import blobs, local_client, write_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
X = blobs(60)[0]


def contents(minio):
    """A firing's own record is its to finish."""
    return {key: minio.cat_file(key) for key in minio.find("bucket") if "/records/2" not in key}


@pytest.fixture
def writers(minio, tmp_path):
    """On a worker in this process, which has the server's address."""
    source = str(write_table(tmp_path / "rows.csv", X))
    (model := PKMeans(3, random_state=0).fit(X)).save(fitted := tmp_path / "model.zarr")
    with local_client(1, processes=False, protocol="tcp://") as client:
        cluster, out = ClusterOptions(scheduler=client.scheduler.address), "s3://bucket/out"
        project = Project(tmp_path / "project", client.scheduler.address)
        project.configure(output=out, ingest=False)

        def predict(name):
            run_predict(str(fitted), source, f"{out}.{name}", ReadOptions(), cluster, ignore)

        yield {
            "fit": lambda: run_fit(
                FitJob(source, out, Settings(3), cluster=cluster, checkpoint_every=0), ignore
            ),
            "ingest": lambda: run_ingest(source, out, ReadOptions(), cluster, ignore),
            "predict": lambda: predict("zarr"),
            "table": lambda: predict("csv"),
            "save": lambda: model.save(out),
            "pipeline": project.run,
        }


@pytest.mark.parametrize(
    ("writer", "method", "place", "is_taken"),
    [
        ("fit", "write", "checkpoints", True),
        ("ingest", "write", "staged", False),
        ("predict", "write", "replacing.json", True),
        ("table", "upload", "out.csv", False),
        ("save", "copy_files", "bucket/out", True),
        ("pipeline", "upload", "labels.csv", True),
        ("pipeline", "write", "latest.json", False),
    ],
)
def test_nothing_changes_after_a_pause(minio, writers, monkeypatch, writer, method, place, is_taken):
    request, now, paused = getattr(Storage, method), lock._now, []

    def pausing(storage, *arguments):
        if not paused and any(place in each for each in arguments if isinstance(each, str)):
            monkeypatch.setattr(lock, "_now", lambda: now() + lock._LEASE_SECONDS + 1)
            for key in minio.find("bucket") if is_taken else []:
                if key.endswith("lock"):
                    minio.pipe_file(key, json.dumps({"token": "another"}).encode())
            paused.append(contents(minio))
        return request(storage, *arguments)

    # No renewal is on its way while the test changes the locks.
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 600)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 600)
    monkeypatch.setattr(Storage, method, pausing)
    error, words = (OutputBusyError, "taken over") if is_taken else (StorageError, "could not be renewed")
    with pytest.raises(error, match=words):
        writers[writer]()
    assert [contents(minio)] == paused


ELSEWHERE = """
import pkm_dask.cli, pkm_dask.store.lock
pkm_dask.store.lock._machine = lambda: "elsewhere"
pkm_dask.store.lock._BEAT_SECONDS, pkm_dask.store.lock._LEASE_SECONDS = 0.2, 3
pkm_dask.cli.main()
"""


def test_a_stopped_process_leaves_the_next_holders_work_alone(minio, tmp_path, monkeypatch):
    (folder := tmp_path / "run").mkdir()
    np.save(folder / "rows.npy", X)
    endless = (
        "-k",
        3,
        "--solver",
        "agp",
        "--step-size",
        "1e-9",
        "--max-iter",
        10**9,
        "--checkpoint-every",
        0,
    )
    command, program = (
        ("fit", "rows.npy", *endless, "-o", "s3://bucket/out"),
        [sys.executable, "-c", ELSEWHERE],
    )
    with Running(*command, cwd=folder, program=program) as run:
        run.wait_for(lambda: minio.glob("bucket/out.pkm-work/checkpoints/k3/*/zarr.json"))
        run.process.send_signal(signal.SIGSTOP)
        with monkeypatch.context() as shortened:
            shortened.setattr(lock, "_BEAT_SECONDS", 0.2)
            shortened.setattr(lock, "_LEASE_SECONDS", 3)
            PKMeans(2, random_state=0).fit(X).save("s3://bucket/out")
        with claim(Location.of("s3://bucket/out"), "result", []) as workspace:
            (workspace.stage() / "rows").write_bytes(b"new")
            before = contents(minio)
            run.process.send_signal(signal.SIGCONT)
            run.finish(75)
            workspace.lock.confirm()
            del before["bucket/out.pkm-work/lock"]
            assert before.items() <= contents(minio).items()
