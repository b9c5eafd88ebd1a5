"""Full, read-only and unshared disks: small ones, mounted where only the test's own processes see them."""

import json
import os
import shlex
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.conftest import skip_or_fail
from tests.reliability.processes import finished, wait_until
from tests.support import PKM, blobs, stored_files

pytestmark = pytest.mark.slow

PRIVATE = ["unshare", "--map-root-user", "--mount", "sh", "-c"]


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "disk").mkdir()
    np.save(tmp_path / "rows.npy", blobs(20_000)[0])
    try:
        subprocess.run([*PRIVATE, "mount -t tmpfs none disk"], cwd=tmp_path, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        skip_or_fail("this system cannot mount a private tmpfs with unshare")
    return tmp_path / "disk"


def test_a_full_or_read_only_disk_leaves_the_earlier_result_whole(disk, tmp_path):
    fit = shlex.join([*PKM, "fit", "rows.npy", "-k", "3", "-o", "disk/out.zarr"])
    script = f"""
        mount -t tmpfs -o size=4m none disk && {fit} && cp -r disk/out.zarr before || exit 1
        head -c 100k /dev/zero > disk/room; cat /dev/zero > disk/filler; rm disk/room
        {fit} --seed 1 2> full.txt; echo $? >> full.txt
        {fit} --solver msagp --max-iter 2 --checkpoint-every 0 2> checkpoint.txt; echo $? >> checkpoint.txt
        rm disk/filler; mount -o remount,ro disk
        {fit} --seed 1 2> read-only.txt; echo $? >> read-only.txt
        cp -r disk after
    """
    subprocess.run([*PRIVATE, script], cwd=tmp_path, check=True, capture_output=True)
    for name, words in {
        "full": "No space left",
        "checkpoint": "No space left",
        "read-only": "Read-only",
    }.items():
        *progress, message, status = (tmp_path / f"{name}.txt").read_text().splitlines()
        assert (words in message, status) == (True, "1"), message
        assert "Traceback" not in "".join(progress)
    assert os.listdir(tmp_path / "after") == ["out.zarr"]
    assert stored_files(tmp_path / "after/out.zarr") == stored_files(tmp_path / "before")


def test_a_path_that_the_workers_cannot_see_is_reported_at_the_start(disk, tmp_path):
    np.save(disk / "hidden.npy", blobs()[0])
    cluster = f"""
import json, pathlib, time, distributed
cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", local_directory={str(tmp_path)!r})
pathlib.Path("address.json").write_text(json.dumps([cluster.scheduler_address]))
time.sleep(300)
"""
    command = f"mount -t tmpfs none disk && exec {shlex.join([sys.executable, '-c', cluster])}"
    process, record = psutil.Popen([*PRIVATE, command], cwd=tmp_path), tmp_path / "address.json"
    try:
        wait_until(lambda: record.exists() and record.read_text())
        join = ("-k", 2, "--scheduler", *json.loads(record.read_text()))
        for source, output, unseen in [
            ("../rows.npy", "out.zarr", "disk/out"),
            ("hidden.npy", "../out.zarr", "hidden"),
        ]:
            _, messages = finished("fit", source, *join, "-o", output, cwd=disk, status=2)
            assert unseen in messages.partition("cannot see")[2]
            assert "iteration" not in messages
    finally:
        process.kill()
        process.wait()
