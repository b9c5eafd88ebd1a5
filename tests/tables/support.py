"""A raw table, and its encoding done by hand in pandas."""

import numpy as np
import pandas as pd
import xarray

RAW = ("--categorical", "auto", "--missing", "impute", "--standardize")
AS_RAW = {"categorical": "auto", "missing": "impute", "standardize": True, "random_state": 0}
NUMBERS, CATEGORIES = ["age", "spend"], ["plan", "is_new", "has_car", "région"]


def customers(n_rows=400, seed=0):
    """Three segments. Every feature has gaps, and the other columns are what auto must leave out."""
    rng = np.random.default_rng(seed)
    segment = rng.integers(3, size=n_rows)

    def mostly(*levels):
        places = np.where(rng.random(n_rows) < 0.8, segment, rng.integers(len(levels), size=n_rows))
        return np.array(levels, object)[places % len(levels)]

    table = pd.DataFrame({
        "age": (30.0 + 15 * segment + rng.normal(0, 4, n_rows)).round(),
        "plan": mostly("basic", "plus, yearly", "=top"),
        "spend": (np.exp(5 + segment + rng.normal(0, 0.5, n_rows)) - 150).round(2),
        "is_new": mostly(True, False),
        "has_car": mostly(0, 1).astype(float),
        "région": mostly("Nord", "Süd", "7", "West"),
    })  # fmt: skip
    table = table.mask(rng.random(table.shape) < 0.04)
    table.insert(0, "customer", [f"c{seed}-{row:05}" for row in range(n_rows)])
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(30, size=n_rows), "D")
    notes = [f"called on day {day} about the last bill again" for day in rng.integers(60, size=n_rows)]
    return table.assign(joined=days.strftime("%Y-%m-%d"), note=notes)


def by_hand(table, numbers=NUMBERS, categories=CATEGORIES, logged=(), weights=None, standardize=True):
    parts = {}
    for name in numbers:
        values = pd.to_numeric(table[name], errors="coerce")
        values = np.sign(values) * np.log1p(values.abs()) if name in logged else values
        scale = values.std(ddof=0) if standardize else 1
        parts[name] = ((values - values.mean()) / scale).fillna(0).to_frame()
    for name in categories:
        parts[name] = pd.get_dummies(table[name].astype(object), dummy_na=True) * 0.5**0.5
    return np.hstack(
        [part.to_numpy(float) * (weights or {}).get(name, 1) ** 0.5 for name, part in parts.items()]
    )


def sse_of(X, labels):
    return sum(np.square(X[labels == each] - X[labels == each].mean(axis=0)).sum() for each in set(labels))


def labels_in(result):
    return xarray.open_zarr(result).labels.values
