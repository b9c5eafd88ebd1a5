import numpy as np
from scipy import sparse

from pkm_dask import FuzzyCMeans, PKMeans

MAPS = {
    "cosine": {"metric": "cosine"},
    "pca": {"pca": 3},
    "whiten": {"whiten": True},
    "kernel": {"kernel": "rbf", "landmarks": 40},
    "all": {
        "standardize": True,
        "metric": "cosine",
        "pca": 4,
        "whiten": True,
        "kernel": "rbf",
        "landmarks": 40,
    },
}
SOLVERS = ("batched", "fmsagp", "msagp", "agp", "fcm")


def estimator_for(solver, n_clusters, **options):
    options = {"random_state": 0, **options}
    return (
        FuzzyCMeans(n_clusters, **options)
        if solver == "fcm"
        else PKMeans(n_clusters, solver=solver, **options)
    )


def flags_of(options):
    return [part for name, value in options.items() for part in (f"--{name}", value) if part is not True]


def topics(n_rows=600, n_words=2000, n_topics=4, *, length=30, seed=0, dtype="float64"):
    """Word counts. Half a row's words are from its topic's own fifty. Returns the rows and their topics."""
    rng = np.random.default_rng(seed)
    members, own = rng.integers(n_topics, size=n_rows), rng.integers(n_words, size=(n_topics, 50))
    words = rng.integers(n_words, size=(n_rows, length))
    words[:, ::2] = own[members[:, None], rng.integers(50, size=words[:, ::2].shape)]
    places = np.repeat(np.arange(n_rows), length), words.ravel()
    return sparse.csr_array((np.ones(words.size, dtype), places), (n_rows, n_words)), members


def means_of(X, labels, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    return np.array([np.average(X[labels == j], 0, weights[labels == j]) for j in range(labels.max() + 1)])
