import functools
import itertools
import threading
from dataclasses import dataclass
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pkm_dask.core.sparse_rows import dense
from pkm_dask.engine.executor import ThreadExecutor
from pkm_dask.readers.api import open_dataset
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.dataset import Dataset
from pkm_dask.store.location import Location


@dataclass
class Read:
    """A data set with its arrays in memory, and what the user was told."""

    dataset: Dataset
    notices: list
    store: Location

    def whole(self, name):
        return getattr(self.dataset, name).read(0, self.dataset.n_rows)

    @property
    def rows(self):
        return dense(self.whole("features")).tolist()

    @property
    def names(self):
        return list(self.dataset.feature_names)

    @property
    def labels(self):
        return [self.dataset.class_names[code] if code >= 0 else None for code in self.whole("classes")]

    @property
    def summary(self):
        return self.notices[0].text

    @property
    def warnings(self):
        return "\n".join(notice.text for notice in self.notices if notice.warning)


@pytest.fixture
def read(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("stores"), itertools.count()

    def read(source, using=open_dataset, executor=None, store=None, **options):
        store, notices = Location.of(store or folder / f"{next(numbers)}.zarr"), []
        dataset = using(
            str(source), ReadOptions(**options), store, executor or ThreadExecutor(), notices.append
        )
        return Read(dataset, notices, store)

    return read


@pytest.fixture
def read_text(read, tmp_path):
    def read_text(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / name, **options)

    return read_text


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The address of `tmp_path` on Python's own web server, which serves no ranges."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a file of a few hundred lines span many blocks, and outrun the sample."""
    monkeypatch.setattr("pkm_dask.readers.tables.lines.BLOCK_BYTES", 257)
    monkeypatch.setattr("pkm_dask.readers.tables.delimited._HEAD_BYTES", 500)
