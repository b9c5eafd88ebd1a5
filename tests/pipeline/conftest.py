import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from pkm_dask import PKMeans
from pkm_dask.errors import RejectedError
from pkm_dask.events import Notice
from pkm_dask.pipeline.loading import load_pipeline
from pkm_dask.pipeline.runner import run_pipeline
from tests.support import blobs

PIPELINES = Path(__file__).parents[2] / "pipelines"


class Project:
    """A folder with a table and a pipeline file."""

    def __init__(self, folder, scheduler=None):
        self.folder, self.file, self.out = folder, folder / "job.yaml", folder / "out"
        self.keys = {"input": "rows.csv", "output": "out", "fit": {"k": 3}, "report": False}
        self.keys |= {"cluster": {"scheduler": scheduler}} if scheduler else {}
        self.notices = []
        folder.mkdir(exist_ok=True)
        self.write_rows()
        self.configure()

    def write_rows(self, n_rows=300, change=lambda table: table):
        rows, _ = blobs(n_rows)
        change(pd.DataFrame(rows, columns=list("abcd"))).to_csv(self.folder / "rows.csv", index=False)

    def configure(self, **keys):
        self.keys |= keys
        self.file.write_text(yaml.safe_dump(self.keys))

    def run(self, watch=lambda event: None, **options):
        def listen(event):
            watch(event)
            if isinstance(event, Notice):
                self.notices.append(event.text)

        return run_pipeline(load_pipeline(str(self.file)), listen, **options)

    def records(self):
        return [json.loads(file.read_text()) for file in sorted(self.out.glob("records/2*.json"))]

    def dated_folders(self):
        return sorted(folder.name for folder in self.out.glob("2*"))


@pytest.fixture
def project(tmp_path, client):
    return Project(tmp_path, client.scheduler.address)


def steps_done(record):
    return [name for name, step in record["steps"].items() if step["outcome"] == "done"]


CENTERS = 6 * np.random.default_rng(1).standard_normal((4, 6))
FEATURES = list("abcdef")


def day(number, n_rows=400):
    """Four clusters of unit variance, and an id."""
    rng = np.random.default_rng(number)
    rows = CENTERS[rng.integers(4, size=n_rows)] + rng.standard_normal((n_rows, 6))
    return pd.DataFrame(rows, columns=FEATURES).assign(id=[f"e{number}-{row}" for row in range(n_rows)])


class Feed(Project):
    """A folder that gains a table each night."""

    def __init__(self, folder, scheduler=None):
        super().__init__(folder, scheduler)
        (folder / "in").mkdir()
        self.configure(input="in", fit={"k": 4}, export="parquet", runs={"update": "incremental"})

    def add(self, number, table=None):
        (day(number) if table is None else table).to_parquet(file := self.folder / f"in/day{number}.parquet")
        return file

    def night(self, number, table=None, **options):
        self.add(number, table)
        return self.run(**options)

    def rejected(self, **options):
        with pytest.raises(RejectedError):
            self.run(**options)
        return self.records()[-1]

    def latest(self):
        return json.loads((self.out / "records" / "latest.json").read_text())

    def labels(self):
        return pd.read_parquet(self.out / "labels.parquet")

    def model(self):
        return PKMeans.load(self.latest()["outputs"]["result"])


@pytest.fixture
def feed(tmp_path, client):
    return Feed(tmp_path, client.scheduler.address)


def failed(record):
    return {check["check"]: check for check in record["checks"] if not check["passed"]}
