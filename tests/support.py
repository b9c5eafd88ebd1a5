"""Data, clusters and commands that many tests need."""

import json
import logging
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

PKM = [sys.executable, "-m", "pkm_dask"]


def blobs(n_rows=600, n_features=4, n_clusters=3, *, spread=6.0, seed=0, dtype="float64"):
    """Gaussian clusters of unit variance. Returns the rows and each row's cluster."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(0, spread, (n_clusters, n_features))
    members = rng.integers(n_clusters, size=n_rows)
    return (centers[members] + rng.standard_normal((n_rows, n_features))).astype(dtype), members


def squared_distances(X, centers):
    """(rows, K), straight from the definition."""
    return np.square(np.asarray(X, float)[:, None] - np.asarray(centers, float)).sum(axis=2)


def public_set(shared_data, name):
    """The features and labels of one of the public sets."""
    table = pd.read_csv(shared_data / "sets" / f"{name}.csv.gz")
    return np.ascontiguousarray(table.iloc[:, :-1], float), table["label"].to_numpy()


@contextmanager
def local_client(n_workers, **options):
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", **options}
    with (
        LocalCluster(
            n_workers=n_workers, host="127.0.0.1", silence_logs=logging.CRITICAL, **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def pkm(*arguments, status=0, **options):
    """Run the command in a process of its own. Whatever happens, it must show no traceback."""
    done = subprocess.run(
        [*PKM, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def pkm_json(*arguments, **options):
    return json.loads(pkm(*arguments, "--json", **options).stdout)


def write_table(path, X, **columns):
    """A CSV whose features are called f0, f1 and so on. Other columns are given by name."""
    pd.DataFrame(X).add_prefix("f").assign(**columns).to_csv(path, index=False)
    return path


def stored_files(store):
    """Every file of a store, by its path within it."""
    return {str(path.relative_to(store)): path.read_bytes() for path in store.rglob("*") if path.is_file()}
