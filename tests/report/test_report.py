import base64
import io
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.image import imread
from scipy import sparse

from pkm_dask import PKMeans
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.engine.layout import Layout
from pkm_dask.errors import InputError
from pkm_dask.events import ignore
from pkm_dask.jobs.fit import FitJob, run_fit
from pkm_dask.jobs.predict import run_predict
from pkm_dask.readers.options import ReadOptions
from pkm_dask.report import charts
from pkm_dask.report.drawing import report_style
from pkm_dask.report.options import ReportOptions
from pkm_dask.report.page import run_report
from pkm_dask.report.raster import thinned_labels
from pkm_dask.settings import Settings
from pkm_dask.store.dataset import Grid
from pkm_dask.store.location import Location
from pkm_dask.store.result import Preview, Result, ResultWriter
from tests.support import blobs, pkm

SCRIPT = "<script>alert(1)</script>"
NAMES = [SCRIPT, r"$\frac{$ and $x$", "温度 {{ 7*7 }}", "</svg>\x07&amp;"]
CLASSES = ["<img src=x onerror=f()>", "$5 to $10", "plain"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, client):
    """A real fit of a table whose every name is awkward."""
    folder, (rows, members) = tmp_path_factory.mktemp("fitted"), blobs(300)
    pd.DataFrame(rows, columns=NAMES).assign(kind=np.take(CLASSES, members)).to_parquet(
        folder / "rows.parquet"
    )
    read, cluster = ReadOptions(label="kind"), ClusterOptions(scheduler=client.scheduler.address)
    source, output = str(folder / "rows.parquet"), str(folder / "<b>result.zarr")
    run_fit(FitJob(source, output, Settings(2), 4, read, cluster), ignore)
    run_predict(output, source, str(folder / "predicted.zarr"), read, cluster, ignore)
    return folder / "<b>result.zarr"


def report_of(result, folder, **options):
    run_report(str(result), str(folder / "report.html"), ReportOptions(**options))
    return (folder / "report.html").read_text()


def headings(html):
    return set(re.findall("<h2>(.*)</h2>", html))


def stored_result(folder, centers, *, shape=(600,), block_rows=256, n_classes=0, objective=()):
    """A result of any size without its fit. Row i has the label i % K, and the class i % n_classes."""
    location, layout, n_clusters = Location.of(folder / "made.zarr"), Layout(shape, block_rows), len(centers)
    grid = Grid(("time", "y", "x")[-len(shape) :], shape) if len(shape) > 1 else None
    dtypes = {"labels": np.int32, "distance": float} | ({"classes": np.int32} if n_classes else {})
    writer = ResultWriter.create(location, layout, grid, dtypes, n_clusters)
    periods = {"labels": n_clusters, "distance": 1, "classes": n_classes}
    for block, span in enumerate(layout.spans):
        writer.write_block(block, lambda name, span=span: np.arange(*span) % periods[name])
    arrays = {"centers": centers, "objective": np.array(objective, float)}
    arrays |= {"feature": np.arange(centers.shape[1]).astype(str)}
    arrays |= {"class_name": np.arange(n_classes).astype(str)} if n_classes else {}
    rng = np.random.default_rng(0)
    points, spots = rng.normal(size=(500, 2)), rng.normal(size=(n_clusters, 2))
    preview = Preview(points, np.arange(500) % n_clusters, spots, np.array([0.6, 0.4]))
    writer.finish(arrays, {}, preview, {"n_clusters": n_clusters}, 1)
    return location.url


@pytest.mark.slow
def test_the_report_renders_offline_with_names_as_text(fitted, page, tmp_path):
    pkm("report", fitted, "-o", tmp_path / "report.html")
    page.context.set_offline(True)
    page.goto((tmp_path / "report.html").as_uri())
    drawn = page.locator("svg text").all_text_contents()
    assert {*NAMES[:3], "</svg> &amp;", *CLASSES} <= set(drawn)
    assert page.get_by_text(SCRIPT, exact=True).is_visible()
    assert set(CLASSES) <= set(page.locator("td").all_inner_texts())
    assert page.inner_text("h1").startswith("<b>result.zarr")
    assert page.locator("script, img").count() == 0
    wanted = [
        "Projection",
        "Clusters against labels",
        "Convergence",
        "Cluster sizes",
        "Choice of k",
        "Centres",
    ]
    assert sorted(page.locator("section:has(svg) h2").all_inner_texts()) == sorted(wanted)
    stored = xarray.open_zarr(fitted)
    assert f"{stored.attrs['sse']:,.7g}" in page.inner_text("#headline")
    assert page.locator("tbody td:nth-of-type(1)").all_inner_texts() == list(
        map(str, stored.cluster_size.values)
    )
    assert page.faults == []
    assert [url for url in page.requested if not url.startswith("data:")] == [page.url]


def test_a_prediction_and_a_saved_estimator_get_the_parts_they_have(fitted, tmp_path):
    predicted = headings(report_of(fitted.parent / "predicted.zarr", tmp_path))
    assert "Projection" in predicted
    assert "Convergence" not in predicted
    PKMeans(3, random_state=0).fit(blobs()[0]).save(tmp_path / "model.zarr")
    assert headings(report_of(tmp_path / "model.zarr", tmp_path)) == {"Convergence", "Centres", "Settings"}


@pytest.mark.parametrize("rows", [np.ones((5, 1)), np.ones((1, 3))])
def test_one_cluster_of_identical_rows(rows, tmp_path):
    PKMeans(1).fit(rows).save(tmp_path / "one.zarr", rows)
    assert {"Projection", "Cluster sizes", "Centres"} <= headings(report_of(tmp_path / "one.zarr", tmp_path))


def test_thousands_of_clusters_classes_and_iterations_make_a_small_page(tmp_path):
    centers, objective = np.random.default_rng(0).normal(size=(3000, 2000)), np.geomspace(9, 1, 46_000)
    result = stored_result(
        tmp_path, centers, shape=(9000,), block_rows=4096, n_classes=5000, objective=objective
    )
    html = report_of(result, tmp_path)
    assert "The 60 largest of 5,000 labels" in html
    assert "The 100 largest of 3,000 clusters" in html
    assert "<td>0.0%</td>" not in html
    assert len(html) < 1_500_000


def test_the_table_of_counts_is_the_right_way_round():
    with report_style():
        drawn = charts.clusters_against_classes(
            sparse.csr_array([[0, 11, 0], [22, 0, 33]]), ["10", "9", "200"]
        )
    texts = re.findall(">([0-9]+)</text>", drawn.svg)
    # The labels in their numeric order, the clusters, and then the cells line by line.
    assert texts == ["9", "10", "200", "0", "1", "11", "22", "33"]


@pytest.mark.parametrize("column_major", [False, True])
def test_centres_are_drawn_as_images_the_right_way_up(tmp_path, column_major):
    picture = np.array([[1.0, 1, 0], [0, 0, 0]])
    result = stored_result(tmp_path, 7 * picture.reshape(1, -1, order="F" if column_major else "C"))
    html = report_of(result, tmp_path, image_shape="2x3", column_major=column_major)
    (encoded,) = re.findall('<img src="data:image/png;base64,(.*?)"', html)
    assert imread(io.BytesIO(base64.b64decode(encoded)))[..., 0].tolist() == picture.tolist()
    with pytest.raises(InputError, match="has 9 values, but the result has 6 features"):
        report_of(result, tmp_path, image_shape="3x3")


@pytest.mark.parametrize(("shape", "block_rows"), [((23, 31), 100), ((7, 31), 13), ((3, 23, 31), 1500)])
def test_a_map_is_every_nth_cell_whatever_the_blocks(tmp_path, shape, block_rows):
    path = stored_result(tmp_path, np.zeros((997, 1)), shape=shape, block_rows=block_rows)
    labels, (down, across) = thinned_labels(Result.open(Location.of(path)), longest_side=10)
    whole = (np.arange(np.prod(shape)) % 997).reshape(-1, *shape[-2:])[0]
    assert labels.tolist() == whole[::down, ::across].tolist()
    assert max(labels.shape) <= 10


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for side in (1000, 4000):
        result = stored_result(tmp_path / str(side), np.eye(3), shape=(side, side), block_rows=2**19)
        tracemalloc.start()
        assert "Map" in headings(report_of(result, tmp_path))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The further labels alone would take 60 MB.
    assert peaks[1] < peaks[0] + 10**7


def test_only_an_earlier_report_is_replaced(fitted, tmp_path):
    (tmp_path / "report.html").write_text("<html>mine</html>")
    with pytest.raises(InputError, match="not a pkm-dask report"):
        report_of(fitted, tmp_path)
    assert (tmp_path / "report.html").read_text() == "<html>mine</html>"
    with pytest.raises(InputError, match="would change the input"):
        report_of(fitted, fitted)
