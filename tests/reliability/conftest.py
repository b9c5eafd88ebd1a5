import glob
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.reliability.processes import finished
from tests.support import blobs, stored_files, write_table


@dataclass
class Job:
    """A fit with every phase, and what it writes when left alone."""

    source: Path
    files: dict
    folder: Path = None

    @property
    def arguments(self):
        options = ("-k", 9, "--label", "kind", "--block-rows", 22_500, "--checkpoint-every", 0)
        return ("fit", self.source, *options, "-o", "out.zarr")

    @property
    def work(self):
        return self.folder / "out.zarr.pkm-work"

    def checkpoints(self):
        return sorted(path.parent for path in self.work.glob("checkpoints/k9/0*/zarr.json"))

    def is_writing(self):
        return bool(glob.glob("staged/*/labels", root_dir=self.work))

    def assert_undisturbed_result(self):
        assert stored_files(self.folder / "out.zarr") == self.files
        assert os.listdir(self.folder) == ["out.zarr"]


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed") / "run"
    folder.mkdir()
    X, members = blobs(45_000, 12, 14, spread=1.2)
    job = Job(write_table(folder.parent / "data.csv", X.round(3), kind=members), {})
    finished(*job.arguments, "--checkpoint-every", 3600, cwd=folder)
    return Job(job.source, stored_files(folder / "out.zarr"))


@pytest.fixture
def job(undisturbed, tmp_path):
    (tmp_path / "run").mkdir()
    return Job(undisturbed.source, undisturbed.files, tmp_path / "run")
