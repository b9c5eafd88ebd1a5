import os
import socket
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.command.test_fit import FIT
from tests.support import stored_files


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("data.csv", "-k", 0), "at least 1, not 0"),
        (("data.csv", "-k", "many"), "a range such as 2:12"),
        (("data.csv", "-k", "5:2"), "Turn it round"),
        (("data.csv", "-k", 301), "more clusters (k = 301) than rows"),
        (("data.csv", "-k", 2, "--label", "knd"), "knd"),
        (("data.csv", "-k", 2, "--tol", "nan"), "tol must be"),
        (("data.csv", "-k", 2, "--seed", -1), "seed must be"),
        (("data.csv", "-k", 2, "--solver", "fcm", "-m", 1), "above 1"),
        (("data.csv", "-k", 2, "--init", "kmeans++"), "neither auto"),
        (("data.csv", "-k", 2, "--init", "data.csv"), "not a pkm-dask result"),
        (("absent.csv", "-k", 2), "absent.csv"),
        (("empty.npy", "-k", 1), "no rows"),
        (("nan.npy", "-k", 1), "Row 2 (counted from 0), column '1' is missing"),
        (("inf.npy", "-k", 1, "--missing", "drop"), "Row 2 (counted from 0), column '1' is infinity"),
        (("blank.npy", "-k", 1, "--missing", "drop"), "Every row has a missing value"),
    ],
)
def test_the_cause_is_named_and_nothing_is_left(run, table, arguments, words):
    np.save("empty.npy", np.empty((0, 2)))
    np.save("nan.npy", [[1, 2], [3, 4], [5, np.nan]])
    np.save("inf.npy", [[1, 2], [np.nan, 4], [5, np.inf]])
    np.save("blank.npy", [[1, np.nan], [2, np.nan]])
    before = sorted(os.listdir())
    assert words in run("fit", *arguments, "-o", "out.zarr", status=2)
    assert sorted(os.listdir()) == before


@pytest.mark.slow
def test_an_unreachable_scheduler(run, table):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"Cannot reach the Dask scheduler at {address}" in run(*FIT, "--scheduler", address, status=2)


@pytest.mark.parametrize(
    "output", ["data.csv", "notes", "theirs.zarr", "rows.zarr", "rows.zarr/inner", "link", ".", "busy"]
)
def test_the_output_never_replaces_what_is_not_a_result(run, table, tmp_path, output):
    for folder in ("notes", "busy.pkm-work"):
        Path(folder).mkdir()
        Path(folder, "todo.txt").write_text("keep me")
    zarr.create_array("theirs.zarr", data=np.ones(3))
    zarr.create_array("rows.zarr", data=table[0])
    Path("link").symlink_to("rows.zarr")
    before = stored_files(tmp_path)
    run("fit", "rows.zarr", "-k", 2, "-o", output, status=2)
    assert stored_files(tmp_path) == before


def test_a_file_added_to_a_result_is_not_lost(run, table):
    run(*FIT)
    Path("out.zarr/notes.txt").write_text("keep me")
    assert "'notes.txt'" in run(*FIT, status=2)
    assert "not a pkm-dask dataset" in run("ingest", "data.csv", "-o", "out.zarr", status=2)
