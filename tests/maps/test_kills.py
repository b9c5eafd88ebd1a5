"""A fit with a map, on sparse rows or of a raw table resumes to the same bits."""

import signal

import numpy as np
import pytest
from scipy import sparse

from tests.maps.support import MAPS, flags_of, topics
from tests.reliability.processes import Running, finished
from tests.support import blobs, stored_files
from tests.tables.support import RAW, customers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("dense.npy", flags_of(MAPS["all"])),
        ("sparse.npz", ["--metric", "cosine", "--init", "random"]),
        ("table.csv", [*RAW, "--log", "auto", "--carry", "note"]),
    ],
    ids=["all maps", "sparse", "raw table"],
)
def test_a_killed_fit_resumes_on_other_workers_to_the_same_bits(tmp_path, source, flags):
    np.save(tmp_path / "dense.npy", blobs(20_000, 8, 12, spread=1)[0])
    sparse.save_npz(tmp_path / "sparse.npz", topics(20_000, 5000, 12, length=8)[0])
    customers(20_000).to_csv(tmp_path / "table.csv", index=False)
    arguments = ("fit", tmp_path / source, "-k", 9, "--block-rows", 5000, *flags, "-o", "out.zarr")
    calm, killed = tmp_path / "calm", tmp_path / "killed"
    calm.mkdir()
    killed.mkdir()
    finished(*arguments, cwd=calm)
    with Running(*arguments, "--workers", 2, "--checkpoint-every", 0, cwd=killed) as run:
        run.wait_for((killed / "out.zarr.pkm-work/checkpoints/k9/000000003/zarr.json").exists)
        run.process.kill()
        run.finish(-signal.SIGKILL)
    assert finished(*arguments, cwd=killed)[0]["resumed"]
    assert stored_files(killed / "out.zarr") == stored_files(calm / "out.zarr")
