"""The inputs that the fixtures of each release were fitted on. They must never change."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse


def rows():
    steps = np.arange(60.0)
    return np.sin(np.outer(steps, [1.1, 2.3, 3.7, 5.9])) + 5 * np.eye(4)[steps.astype(int) % 3]


def table():
    return pd.DataFrame(rows(), columns=list("abcd"))


def estimator_cases():
    """For each, the class, its parameters and X."""
    cube = rows().T.reshape(4, 6, 10).copy()
    holed = np.where(cube > 5.9, np.nan, cube)
    packing = {"scale_factor": 0.01, "add_offset": 3.0}
    packed = xr.DataArray((100 * cube).astype("i2"), dims=("band", "y", "x"), attrs=packing).chunk()
    profiles = xr.Dataset(
        {name: (("profile", "depth"), cube[at]) for at, name in enumerate(["temp", "salt"])}
    )
    return {
        "plain": ("PKMeans", {}, rows().astype("f4")),
        "standardized": ("PKMeans", {"standardize": True}, table()),
        "fuzzy": ("FuzzyCMeans", {"m": 1.5}, table()),
        "soft": ("PKMeans", {"max_iter": 2}, rows()),
        "booleans": ("PKMeans", {}, table().assign(flag=np.arange(60) % 2 == 0)),
        "years": ("PKMeans", {}, pd.DataFrame(rows(), columns=[2022, 2021, 2020, 2019])),
        "cube": ("PKMeans", {"feature_dim": 0}, holed),
        "packed": ("PKMeans", {}, packed),
        "profiles": ("PKMeans", {"feature_dim": "depth"}, profiles.chunk()),
    }


def sparse_rows():
    wide = np.zeros((60, 80))
    wide[:, ::20] = rows()
    return sparse.csr_array(wide)


def estimator_cases_0_2():
    """Those that 0.1 did not have, or stored in another way."""
    kernel = {"kernel": "rbf", "landmarks": 12}
    return {
        "packed": estimator_cases()["packed"],
        "cosine": ("FuzzyCMeans", {"metric": "cosine"}, table()),
        "components": (
            "PKMeans",
            {"standardize": True, "metric": "cosine", "pca": 3, "whiten": True},
            table(),
        ),
        "kernel": ("PKMeans", kernel, rows().astype("f4")),
        "sparse_kernel": ("PKMeans", kernel, sparse_rows()),
    }
