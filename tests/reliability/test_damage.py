import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.errors import DamagedStoreError, InputError
from pkm_dask.events import Iteration, Notice, ignore
from pkm_dask.jobs.evaluate import run_evaluate
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.jobs.ingest import run_ingest
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import Settings
from pkm_dask.store import replace
from pkm_dask.store.checkpoint import CheckpointStore
from pkm_dask.store.location import Location
from tests.support import blobs, stored_files, write_table


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGES = pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        lambda path: path.write_bytes(path.read_bytes()[:-5]),
        lambda path: path.write_bytes(b""),
        flip_a_bit,
    ],
    ids=["missing", "truncated", "empty", "flipped"],
)


class Fits:
    """Fits in this process, which can be stopped at a chosen iteration."""

    def __init__(self, client, folder):
        self.cluster, self.folder = ClusterOptions(scheduler=client.scheduler.address), folder
        self.source = write_table(folder / "data.csv", blobs(200, spread=1)[0])
        self.output, self.checkpoints = folder / "out.zarr", folder / "out.zarr.pkm-work/checkpoints/k3"

    def __call__(self, *, stop_at=None, last_k=None, every=0, **settings):
        self.notices, seen = [], []

        def listen(event):
            if isinstance(event, Notice):
                self.notices.append(event.text)
            if isinstance(event, Iteration):
                seen.append(event)
                if len(seen) == stop_at:
                    raise KeyboardInterrupt

        chosen = Settings(**{"n_clusters": 3, "block_rows": 100, **settings})
        job = FitJob(
            str(self.source), str(self.output), chosen, last_k, cluster=self.cluster, checkpoint_every=every
        )
        if stop_at is None:
            return run_fit(job, listen)
        with pytest.raises(KeyboardInterrupt):
            run_fit(job, listen)
        return None

    def said(self, words):
        return any(words in text for text in self.notices)


@pytest.fixture
def fit(client, tmp_path):
    return Fits(client, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "stop_at"),
    [
        ({"solver": "fmsagp", "max_iter": 9}, 5),
        ({"solver": "fcm", "max_iter": 9}, 5),
        ({"init": "random", "max_iter": 3}, 1),
        ({"init": "sample", "standardize": True}, 1),
        ({"last_k": 4, "max_iter": 4}, 6),
    ],
)
def test_every_solver_resumes_to_the_same_bits(fit, settings, stop_at):
    fit(every=3600, **settings)
    expected = stored_files(fit.output)
    fit(stop_at=stop_at, every=3600, **settings)
    assert fit(**settings)["resumed"]
    assert stored_files(fit.output) == expected


@pytest.mark.slow
@DAMAGES
@pytest.mark.parametrize("part", ["state", "centers", "header"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(fit, damage, part):
    fit(max_iter=4, every=3600)
    expected = stored_files(fit.output)
    fit(max_iter=4, stop_at=3)
    store = CheckpointStore(Location.of(fit.checkpoints))
    newest, _ = store.newest_first()
    # The last checkpoint, made on the interrupt, repeats the one before it and shares its state.
    store.discard(newest)
    fit(max_iter=4, stop_at=2, every=3600)
    store = CheckpointStore(Location.of(fit.checkpoints))
    newest, _ = store.newest_first()
    generation = Path(store.load(newest).state.origin[0].generation.url)
    places = {
        "centers": "phase.centers/c/0/0",
        "header": "zarr.json",
        "state": generation / "entry_values/1/c/0",
    }
    damage(fit.checkpoints / newest / places[part])
    fit(max_iter=4)
    assert fit.said("Resuming from the checkpoint at iteration 2")
    assert fit.said("damaged checkpoint") != (part == "header" and damage is Path.unlink)
    assert stored_files(fit.output) == expected


@pytest.mark.parametrize("change", ["the input", "the settings", "k"])
def test_a_change_starts_afresh_and_says_so(fit, change):
    fit(stop_at=2)
    if change == "the input":
        write_table(fit.source, blobs(200, seed=1)[0])
    summary = fit(every=3600, seed=int(change == "the settings"), n_clusters=3 + (change == "k"))
    assert not summary["resumed"]
    assert fit.said(f"changed since the checkpoint: {change}.")


@DAMAGES
def test_damage_to_any_file_of_a_result_is_named(damage, tmp_path):
    original = Path(__file__).parents[1] / "fixtures/result_v1.zarr"
    chunks = [name for name in stored_files(original) if "/c/" in name]
    assert len(chunks) > 20
    store = shutil.copytree(original, tmp_path / "result.zarr")
    for name in chunks:
        damage(store / name)
        with pytest.raises(DamagedStoreError, match=name):
            run_evaluate(str(store))
        shutil.copy(original / name, store / name)


@DAMAGES
def test_a_damaged_data_set_is_never_clustered(fit, damage):
    data = fit.folder / "data.zarr"
    run_ingest(str(fit.source), str(data), ReadOptions(), fit.cluster, ignore)
    damage(data / "features/c/0/0")
    fit.source = data
    with pytest.raises(DamagedStoreError, match="features/c/0/0"):
        fit()
    assert not fit.output.exists()


def test_a_damaged_copy_of_the_input_is_made_again(fit):
    fit(stop_at=2)
    flip_a_bit(*fit.folder.glob("out.zarr.pkm-work/data/*/features/c/0/0"))
    with pytest.raises(DamagedStoreError, match="same command again"):
        fit()
    assert fit()["resumed"]


def test_changed_or_newer_headers_are_refused(fit):
    fit(max_iter=1)
    header = fit.output / "zarr.json"
    metadata = json.loads(header.read_text())
    metadata["attributes"]["note"] = "users may add their own"
    header.write_text(json.dumps(metadata))
    assert run_evaluate(str(fit.output))["n_samples"] == 200
    metadata["attributes"]["n_clusters"] = 2
    header.write_text(json.dumps(metadata))
    with pytest.raises(DamagedStoreError, match=r"zarr\.json"):
        run_evaluate(str(fit.output))
    metadata["attributes"]["format_version"] = 99
    header.write_text(json.dumps(metadata))
    for action in (fit, lambda: run_evaluate(str(fit.output))):
        with pytest.raises(InputError, match="format_version 99"):
            action()


def test_a_crash_between_two_renames_is_made_good(fit, monkeypatch):
    """On a file system that cannot swap two folders in one step."""
    fit(max_iter=1)
    rename = os.rename

    def crash_on_the_second(source, target):
        if Path(target) == fit.output:
            raise KeyboardInterrupt
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(replace, "_exchange", lambda *_: False)
        patch.setattr(os, "rename", crash_on_the_second)
        fit(max_iter=2, stop_at=-1)
    assert not fit.output.exists()
    with pytest.raises(InputError, match="more clusters"):
        fit(n_clusters=201)
    assert run_evaluate(str(fit.output))["n_iter"] == 2


def test_a_checkpoint_of_format_1_opens_whole():
    store = CheckpointStore(Location.of(Path(__file__).parents[1] / "fixtures/checkpoint_v1"))
    snapshot = store.load(store.newest_first()[0])
    assert (snapshot.values["phase"], snapshot.values["iteration"]) == ("soft", 2)
    P = np.concatenate([slot.load(None)["probabilities"] for slot in snapshot.state.origin])
    np.testing.assert_allclose((np.arange(24) % 3 + 1) @ P, snapshot.values["sizes"][:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("stop_at", [1, 2])
def test_a_fit_on_a_working_set_of_rows_resumes_to_the_same_bits(fit, stop_at):
    fit.source = fit.folder / "rows.npy"
    np.save(fit.source, np.random.default_rng(0).normal(size=(60_000, 3)) * [3, 2, 1])
    settings = {"init": "sample", "relocate": False, "block_rows": 20_000}
    fit(every=3600, **settings)
    expected = stored_files(fit.output)
    fit(stop_at=stop_at, **settings)
    assert fit(**settings)["resumed"]
    assert stored_files(fit.output) == expected


@pytest.mark.parametrize(
    ("n_rows", "settings", "stop_at"),
    [(1200, {"solver": "fmsagp"}, 8), (270_000, {"solver": "fcm", "init": "sample"}, 2)],
    ids=["sleeping rows", "fuzzy steps on a sample"],
)
@pytest.mark.slow
def test_a_fit_that_iterates_on_few_of_its_rows_resumes_to_the_same_bits(fit, n_rows, settings, stop_at):
    fit.source, settings = fit.folder / "rows.npy", {"block_rows": n_rows // 2, **settings}
    np.save(fit.source, np.random.default_rng(0).normal(size=(n_rows, 3)) * [3, 2, 1])
    fit(every=3600, **settings)
    expected = stored_files(fit.output)
    fit(stop_at=stop_at, every=3600, **settings)
    assert fit(**settings)["resumed"]
    assert stored_files(fit.output) == expected
