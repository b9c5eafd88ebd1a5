import time
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from pkm_dask import InputError
from pkm_dask.events import Notice, ignore
from pkm_dask.experiments import published, trials
from pkm_dask.experiments.artificial import LAYOUTS, is_recovered, make_layout
from pkm_dask.experiments.methods import QUICK, Method
from pkm_dask.experiments.run import EXPERIMENTS, run_experiments
from pkm_dask.experiments.runs import Runs
from pkm_dask.experiments.sets import find_sets
from tests.support import blobs, pkm


def write_set(folder, name, n_rows):
    X, members = blobs(n_rows, spread=15)
    table = pd.DataFrame(X).add_prefix("f").assign(label=np.array(["a", "c", "x"])[members])
    table.to_csv(folder / f"{name}.csv.gz", index=False)
    return X, members


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_plot_for_each_experiment(tmp_path):
    X, members = write_set(tmp_path, "iris", 30)
    done = pkm("paper", tmp_path, "-o", tmp_path / "out", "--quick", "--starts", 1)
    tables = {name: pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in EXPERIMENTS}
    for name in EXPERIMENTS:
        assert f"{name}\n" in done.stdout
        assert imread(tmp_path / "out" / f"{name}.png").std() > 0

    assert tables["robustness"].query("method == 'default'").recovered.tolist() == [1, 1, 1]
    best = tables["quality"].set_index("method").loc["default"]
    true_sse = sum(X[members == j].var(axis=0).sum() * (members == j).sum() for j in range(3))
    assert (best.sse, best.ari) == (pytest.approx(true_sse), 1)
    assert tables["descent"].largest_relative_rise.item() < 1e-12
    assert (tables["iterations"].iterations >= 60).all()
    fast, plain, _ = tables["speed"].sse
    assert fast == pytest.approx(plain)
    # It has the name of one of the paper's sets, but not the shape.
    for name in ("quality", "iterations", "speed"):
        assert tables[name].filter(like="paper").isna().all(axis=None)


@pytest.mark.parametrize("limits", [QUICK, replace(QUICK, exact_limit=np.inf, cell_seconds=1e-6)])
def test_a_cell_beyond_the_limits_is_empty_but_for_its_estimate(tmp_path, limits):
    write_set(tmp_path, "large", 300)
    events, names = [], ["quality", "descent", "iterations", "speed"]
    tables = run_experiments(tmp_path, tmp_path / "out", names, [], limits, events.append)
    for name, empty in {"quality": ["fmsagp"], "descent": ["msagp"], "speed": ["fmsagp", "msagp"]}.items():
        lines = tables[name].dropna(subset=trials.ESTIMATE).dropna(axis=1, how="all")
        assert (lines.method.tolist(), list(lines)) == (empty, ["set", "method", trials.ESTIMATE])
    assert tables["comparison"].groupby("method")["level"].max().to_dict() == {"default": 1, "fmsagp": 0}
    assert Notice("iterations: left out large, as too large for agp.") in events


def test_the_comparison_knows_which_way_each_measure_points():
    methods = {"fmsagp": 2.0, "k-means++": 1.0, "fcm m=1.3": 2.0005, "default": 3.0}
    lines = [
        {"set": "a", "method": name, **dict.fromkeys(["sse", "dbi", "nmi", "ari"], value)}
        for name, value in methods.items()
    ]
    found = trials.comparison(pd.DataFrame(lines)).set_index(["method", "against", "measure"]).idxmax(axis=1)
    assert found["fmsagp"].to_dict() == {
        **{("k-means++", name): "worse" for name in ("sse", "dbi")},
        **{("k-means++", name): "better" for name in ("nmi", "ari")},
        **{("fcm m=1.3", name): "level" for name in ("sse", "dbi", "nmi", "ari")},
    }


def test_a_capped_run_is_marked(shared_data):
    lines = list(trials.iterations(find_sets(shared_data / "sets", ["iris"]), Runs(QUICK)))
    exact, _, small_steps = lines
    assert exact["converged"]
    assert 300 <= exact["iterations"] < 340
    assert exact["median_sse"] == pytest.approx(exact["paper_objective"], abs=0.01)
    assert (small_steps["iterations"], small_steps["converged"]) == (QUICK.agp_limit, False)


def test_the_public_folder_gives_the_sets_of_the_paper(shared_data):
    assert [data.paper_name for data in find_sets(shared_data / "sets", [])] == [
        *published.SHAPES,
        None,
        None,
    ]


@pytest.mark.parametrize(
    ("content", "experiments", "sets", "message"),
    [
        (None, [], [], "holds no NAME.csv.gz"),
        ({"f0": [1, 2, 3, 4], "label": [0, 0, 1, 1]}, ["sped"], [], "no experiment 'sped'"),
        ({"f0": [1, 2, 3, 4], "label": [0, 0, 1, 1]}, [], ["other"], "no set 'other'. It has mine"),
        ({"f0": [1, 2, 3, 4]}, [], [], "no column called label"),
        ({"f0": list("abcd"), "label": [0, 0, 1, 1]}, [], [], "numbers and labels"),
        ({"f0": [1, 2, None, 4], "label": [0, 0, 1, 1]}, [], [], "no missing values"),
        ({"f0": [1, 2, 3, 4], "label": [0] * 4}, [], [], "two classes"),
    ],
)
def test_bad_input_is_explained_before_anything_is_written(tmp_path, content, experiments, sets, message):
    if content:
        pd.DataFrame(content).to_csv(tmp_path / "mine.csv.gz", index=False)
    with pytest.raises(InputError, match=message):
        run_experiments(tmp_path, tmp_path / "out", experiments, sets, QUICK, ignore)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    X, labels = make_layout(name, 0)
    assert np.bincount(labels).tolist() == [150, 150, 5, 5]
    np.testing.assert_allclose([X[labels == j].mean(axis=0) for j in range(4)], LAYOUTS[name], atol=0.5)
    assert not np.array_equal(X, make_layout(name, 1)[0])


def test_recovery_means_the_same_partition():
    labels = np.array([0, 0, 1, 1, 2])
    assert is_recovered(np.array([2, 2, 0, 0, 1]), labels)
    for other in ([0, 0, 1, 1, 1], [0, 3, 1, 1, 2], [0, 1, 1, 1, 2]):
        assert not is_recovered(np.array(other), labels)


def test_the_seconds_of_a_fit_leave_out_compiling():
    class Compiling:
        def __init__(self, k, random_state):
            pass

        def set_params(self, block_rows):
            pass

        def fit(self, X):
            began = time.perf_counter()
            numba.njit(lambda rows: rows.sum())(X)
            self.whole_seconds = time.perf_counter() - began

    model, seconds = Method("compiling", Compiling, {}).fit(np.ones((3, 2)), 2, 0)
    assert 0 < seconds < model.whole_seconds
