"""What `--dry-run` tells, and the refusal of a job that cannot fit."""

import json
import re
from functools import partial

import numpy as np
import pytest
from distributed import system

from pkm_dask import PKMeans
from pkm_dask.cli.output import print_dry_run
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.errors import InputError
from pkm_dask.events import Connected, ignore
from pkm_dask.jobs.dry_run import dry_run
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.settings import Settings
from tests.support import blobs, pkm, pkm_json, stored_files


@pytest.fixture(autouse=True)
def _large_machine(monkeypatch):
    monkeypatch.setattr(system, "MEMORY_LIMIT", 2**34)


def job_of(folder, shape, k, limit, **settings):
    """Its input is a file of holes, which takes no room."""
    np.lib.format.open_memmap(folder / "rows.npy", "w+", "f4", shape)
    cluster = ClusterOptions(2, limit)
    return FitJob(
        str(folder / "rows.npy"), str(folder / "out.zarr"), Settings(k, **settings), cluster=cluster
    )


def test_a_dry_run_tells_the_route_of_the_fit_and_writes_nothing(run, table, tmp_path):
    arguments = ("fit", "data.csv", "-k", 3, "--id", "name", "-o", "new/folder/out.zarr")
    told = run(*arguments, "--dry-run")
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
    done, (route,) = run(*arguments), told["routes"]
    assert done["route"].items() <= route.items()
    assert (route["reads"], told["n_samples"], told["fits"]) == (done["passes_read"], 300, True)
    before = stored_files(tmp_path)
    assert run(*arguments, "--dry-run") == told
    assert stored_files(tmp_path) == before


def test_a_dry_run_in_words(tmp_path, capsys):
    print_dry_run(dry_run(job_of(tmp_path, (250_002, 768), 1024, "1GiB"), ignore), as_json=False)
    printed = capsys.readouterr().out
    assert re.search(r"Route +sample start, tree search, stream descent; at least \d reads\n", printed)
    assert re.search(r"Each worker +up to \d+ MiB of 1,024 MiB, with 1 task at once\nFits +yes", printed)
    assert re.search(r"Can use +up to about 31 workers of 1 thread\n", printed)


@pytest.mark.parametrize(
    ("shape", "k", "fewest", "most"),
    [
        ((150, 4), 3, 1, 1),
        ((400_000, 50), 2048, 13, 13),
        ((2**24, 64), 16, 32, 64),
        ((2**29, 64), 16, 200, 400),
    ],
)
def test_a_dry_run_tells_how_many_workers_a_job_can_use(tmp_path, shape, k, fewest, most):
    """The second has 13 blocks. The last two have 128 and 4,096, and are bound by the scheduler."""
    assert fewest <= dry_run(job_of(tmp_path, shape, k, "2GiB"), ignore)["useful_workers"] <= most


@pytest.mark.parametrize(
    ("shape", "k", "limit", "settings"),
    [
        ((250_002, 768), 1024, "1GiB", {}),
        ((250_002, 768), 1024, "1GiB", {"effort": "best", "metric": "cosine"}),
        ((250_002, 768), 5000, "1GiB", {}),
        ((400_000, 8), 5, "512MiB", {}),
        ((2_000_000, 64), 16_384, "1GiB", {}),
        ((4_400_000, 8), 128, "1GiB", {"init": "random"}),
        ((6000, 4096), 1000, "1GiB", {"solver": "fcm"}),
        ((2_000_000, 128), 100_000, "2GiB", {}),
        ((1_000_000, 768), 20_000, "2GiB", {}),
    ],
)
def test_jobs_that_are_known_to_run_are_not_even_warned_of(tmp_path, shape, k, limit, settings):
    told = dry_run(job_of(tmp_path, shape, k, limit, **settings), ignore)
    assert (told["fits"], told["shortage"]) == (True, None)


def test_a_refusal_comes_before_the_cluster_and_its_advice_works(tmp_path):
    events, job = [], partial(job_of, tmp_path, (3000, 15_360), 1000)
    checkpoint = tmp_path / "out.zarr.pkm-work" / "checkpoints" / "k5" / "000000001" / "zarr.json"
    checkpoint.parent.mkdir(parents=True)
    checkpoint.write_text("{}")
    with pytest.raises(InputError, match=r"needs up to [\d,]+ MiB of memory on each worker") as refusal:
        run_fit(job("1GiB"), events.append)
    assert checkpoint.exists()
    assert not any(isinstance(event, Connected) for event in events)
    assert dry_run(job("1GiB"), ignore)["shortage"] == str(refusal.value)
    assert dry_run(job(re.search(r"--memory-limit (\w+)", str(refusal.value))[1]), ignore)["shortage"] is None


def test_too_many_components_are_not_blamed_on_memory(tmp_path):
    with pytest.raises(InputError, match="Ask for fewer"):
        dry_run(job_of(tmp_path, (1000, 8), 3, "1GiB", pca=10**7), ignore)


@pytest.mark.slow
def test_a_dry_run_a_pipeline_and_a_prediction_exit_with_2(tmp_path):
    job_of(tmp_path, (3000, 15_360), 1000, "1GiB")
    flags, options = ("--workers", 1, "--memory-limit", "512MiB"), {"cwd": tmp_path, "status": 2}
    told = pkm("fit", "rows.npy", "-k", 1000, "-o", "out.zarr", *flags, "--dry-run", "--json", **options)
    assert not json.loads(told.stdout)["fits"]
    (tmp_path / "job.yaml").write_text("{input: rows.npy, output: out, fit: {k: 1000}}")
    assert "MiB of memory" in pkm("run", "job.yaml", *flags, **options).stderr
    model = PKMeans(1).fit(np.zeros((2, 15_360), "f4"))
    model.cluster_centers_ = np.eye(1000, 15_360, dtype="f4")
    model.save(tmp_path / "model.zarr")
    refused = pkm("predict", "model.zarr", "rows.npy", "-o", "out.zarr", *flags, **options)
    assert "MiB of memory" in refused.stderr
    assert not list(tmp_path.glob("out.zarr*"))


@pytest.mark.slow
def test_real_limits_change_the_reads_and_not_the_result(tmp_path):
    np.save(tmp_path / "rows.npy", blobs(6000, 256, 40, spread=0.5, dtype="float32")[0])
    stores, reads = [], []
    for limit in ("512MiB", "2GiB"):
        flags = ("--workers", 2, "--memory-limit", limit, "--max-iter", 3, "--dashboard", 0, "-o", limit)
        reads.append(pkm_json("fit", "rows.npy", "-k", 200, *flags, cwd=tmp_path)["passes_read"])
        stores.append(stored_files(tmp_path / limit))
    assert stores[0] == stores[1]
    assert reads[0] > reads[1] == 1
