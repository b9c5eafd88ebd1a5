"""Older layouts of AnnData, and counts that have a row for each gene."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from scipy import sparse

from pkm_dask.errors import InputError
from tests.readers.samples import gzipped

COUNTS = np.random.default_rng(0).poisson(1, (6, 4))
CELLS, GENES = [f"AAACCTGAGAAGGC{a}{b}-1" for a in "AC" for b in "CGT"], list("ghij")
CODES, KINDS = np.array([0, 1, -1] * 2, "i1"), ["B", "T", None] * 2


def write_version_6(file):
    file["obs"] = np.rec.fromarrays([np.array(CELLS, "S"), CODES], names="index,kind")
    file["var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
    file["obsm"] = np.array([(row,) for row in COUNTS[:, :2]], [("X_pca", "f4", 2)])
    file["uns/kind_categories"] = ["B", "T"]


def write_version_7(file):
    file["obs/_index"], file["var/_index"], file["obsm/X_pca"] = CELLS, GENES, COUNTS[:, :2]
    file["obs/kind"], file["obs/__categories/kind"] = CODES, ["B", "T"]


def write_nullable_text(file):
    file["obs/kind/codes"], file["obsm/X_pca"] = CODES, COUNTS[:, :2]
    for name, texts in {"obs/_index": CELLS, "var/_index": GENES, "obs/kind/categories": ["B", "T"]}.items():
        file[f"{name}/values"], file[f"{name}/mask"] = texts, [False] * len(texts)
        file[name].attrs["encoding-type"] = "nullable-string-array"


@pytest.mark.parametrize("write", [write_version_6, write_version_7, write_nullable_text])
def test_each_layout_of_anndata(read, tmp_path, write):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file["X"] = COUNTS
        write(file)
    found = read(path, label="kind")
    assert (found.rows, found.labels, found.names, found.warnings) == (COUNTS.tolist(), KINDS, GENES, "")
    assert found.whole("ids").tolist() == CELLS
    assert read(path, var="X_pca").rows == COUNTS[:, :2].tolist()


def test_ids_in_obs_come_out_as_they_went_in(read, tmp_path):
    numbers, texts = [2**60 + at for at in range(6)], [" a", "a", "a ", "a\x1f", "b", "c"]
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file["X"], file["obs/n/values"], file["obs/n/mask"], file["obs/t"] = (
            COUNTS,
            numbers,
            [False] * 6,
            texts,
        )
        file["obs/n"].attrs["encoding-type"] = "nullable-integer"
    assert read(path, id="n").whole("ids").tolist() == numbers
    assert len(set(read(path, id="t").whole("ids"))) == 6


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_array_that_zarr_cannot_open_leaves_the_others_of_use(read, tmp_path, served):
    root = zarr.open_group(path := tmp_path / "a.zarr", attributes={"encoding-type": "anndata"})
    root.create_array("X", data=COUNTS)
    root.create_array("uns/scores", shape=(2,), dtype="f2")
    zarr.consolidate_metadata(path)
    for document in (path / "zarr.json", path / "uns/scores/zarr.json"):
        document.write_text(document.read_text().replace('"float16"', json.dumps({"name": "novel"})))
    for source in (path, f"{served}/a.zarr"):
        assert (read(source).rows, read(source).warnings) == (COUNTS.tolist(), "")
        with pytest.raises(InputError, match="libraries lack"):
            read(source, var="scores")


def write_counts(folder, counts, prefix="", genes="features", pack=lambda path: None):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{prefix}{name}" for name in ("matrix.mtx", "barcodes.tsv", f"{genes}.tsv")]
    scipy.io.mmwrite(paths[0], sparse.coo_array(counts))
    paths[1].write_text("\n".join(CELLS[: max(counts.shape)]) + "\n")
    paths[2].write_text("".join(f"{gene}\t{gene}\n" for gene in GENES))
    for path in paths:
        if pack(path):
            path.unlink()
    return next(folder.glob(f"{prefix}matrix.mtx*"))


@pytest.mark.parametrize(
    "layout", [{"genes": "genes"}, {"pack": gzipped}, {"prefix": "GSM1_a_", "pack": gzipped}]
)
def test_a_row_for_each_gene_draws_a_warning(read, tmp_path, served, layout):
    path = write_counts(folder := tmp_path / "counts", COUNTS.T, **layout)
    for source in (path, folder, shutil.make_archive(folder, "zip", folder), f"{served}/counts/{path.name}"):
        assert "--feature-dim 0" in read(source).warnings
        mended = read(source, feature_dim="0")
        assert (mended.rows, mended.warnings) == (COUNTS.tolist(), "")


def test_a_row_for_each_cell_draws_none(read, tmp_path):
    assert read(write_counts(tmp_path, COUNTS)).warnings == ""


def test_samples_with_different_cells_name_the_fix(read, tmp_path):
    write_counts(tmp_path, COUNTS.T, "a_")
    write_counts(tmp_path, COUNTS[:5].T, "b_")
    with pytest.raises(InputError, match="--feature-dim 0"):
        read(tmp_path)
    assert read(tmp_path, feature_dim="0").rows == [*COUNTS.tolist(), *COUNTS[:5].tolist()]


def test_loom_and_tables_have_a_row_for_each_gene(read, tmp_path):
    with h5py.File(path := tmp_path / "a.loom", "w") as file:
        file["matrix"], file["layers/spliced"] = COUNTS.T, COUNTS.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = GENES, CELLS
    assert "--feature-dim 0" in read(path).warnings
    assert read(path, feature_dim="0").rows == COUNTS.tolist()
    pd.DataFrame(COUNTS.T, GENES, CELLS).to_csv(tmp_path / "a.csv")
    assert "transposed" in read(tmp_path / "a.csv").warnings
