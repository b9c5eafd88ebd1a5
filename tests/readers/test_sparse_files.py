"""AnnData, Cell Ranger, Matrix Market and LIBSVM, against their own libraries."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file, load_svmlight_files

from pkm_dask.errors import InputError
from pkm_dask.events import ignore
from pkm_dask.readers.columns import Wanted
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.rereading import Rereader
from pkm_dask.readers.selection import as_model_expects

ANNDATA = Path(__file__).parents[1] / "fixtures" / "anndata"
WIDE = sparse.random_array((40, 90), density=0.08, format="csr", rng=0)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_anndata(read, tmp_path, kind):
    shutil.unpack_archive(ANNDATA / "cells.zarr.zip", tmp_path)
    path = ANNDATA / "cells.h5ad" if kind == "h5ad" else tmp_path / "cells.zarr"
    theirs = dict(np.load(ANNDATA / "read_back.npz"))
    for var, key in (
        (None, "X"),
        ("doubled",) * 2,
        ("layers/dense", "dense"),
        ("X_pca",) * 2,
        ("raw/X", "raw"),
    ):
        found = read(path, var=var, label="kind")
        assert found.rows == theirs[key].tolist()
        assert (found.dataset.n_entries is not None) == (key in ("X", "doubled", "raw"))
        assert found.whole("ids").tolist() == theirs["cells"].tolist()
        assert found.labels == [None, *theirs["kinds"][1:]]
        assert key == "X_pca" or found.names == theirs["genes"][: len(found.names)].tolist()
    assert read(path, columns=("g1?",)).rows == theirs["X"][:, 10:20].tolist()
    np.testing.assert_array_equal(read(path, weights="depth").whole("weights"), [*range(1, 30), np.nan])


def test_cell_ranger_has_a_column_for_each_cell(read, tmp_path):
    by_gene = WIDE.T.tocsc()
    with h5py.File(tmp_path / "matrix.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(by_gene, name)
        file["matrix/barcodes"] = [f"AC{number}" for number in range(40)]
        file["matrix/features/id"] = [f"ENSG{number}" for number in range(90)]
    found = read(tmp_path / "matrix.h5")
    assert (found.rows, found.names[5], found.whole("ids")[7]) == (WIDE.toarray().tolist(), "ENSG5", "AC7")


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_the_parts_of_a_sparse_matrix_are_never_clustered_themselves(read, tmp_path, form):
    matrix = WIDE.asformat(form)
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    np.savez(tmp_path / "own.npz", **parts, shape=matrix.shape, labels=np.arange(40))
    assert read(tmp_path / "own.npz").rows == WIDE.toarray().tolist()
    np.savez(tmp_path / "shapeless.npz", **parts)
    with pytest.raises(InputError, match="not its shape"):
        read(tmp_path / "shapeless.npz")


def test_a_small_matrix_among_larger_arrays_draws_a_warning(read, tmp_path):
    np.savez(tmp_path / "a.npz", settings=np.eye(2), signal=np.ones(900))
    assert "most numbers" in read(tmp_path / "a.npz").warnings
    assert read(tmp_path / "a.npz", var="settings").warnings == ""


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (WIDE, {"comment": "two\nlines"}),
        (WIDE.T @ WIDE, {"symmetry": "symmetric"}),
        (WIDE, {"field": "pattern"}),
        ((9 * WIDE).astype(int), {}),
        (WIDE.toarray(), {}),
    ],
    ids=["real", "symmetric", "pattern", "integer", "dense"],
)
def test_matrix_market(read, tmp_path, small_blocks, matrix, options):
    scipy.io.mmwrite(path := tmp_path / "m.mtx", matrix, **options)
    theirs = sparse.coo_array(scipy.io.mmread(path, spmatrix=False)).toarray()
    assert read(path.rename(tmp_path / "m.txt")).rows == theirs.tolist()
    assert read(tmp_path / "m.txt", feature_dim="0").rows == theirs.T.tolist()


@pytest.mark.parametrize(
    ("field", "entry", "message"),
    [
        ("real", "1 1 2,5", "line 3"),
        ("integer", "1 1 2.5", "line 3"),
        ("complex", "1 1 2 3", "complex"),
        ("real", "3 1 2", "bounds"),
    ],
)
def test_matrix_market_faults(read_text, field, entry, message):
    with pytest.raises(InputError, match=message):
        read_text(f"%%MatrixMarket matrix coordinate {field} general\n2 2 1\n{entry}\n")


@pytest.mark.parametrize(
    "options", [{"zero_based": True}, {"zero_based": False, "comment": "a", "query_id": np.ones(40, int)}]
)
def test_libsvm(read, tmp_path, small_blocks, options):
    dump_svmlight_file(WIDE, np.arange(40) % 3 - 1, path := str(tmp_path / "train"), **options)
    theirs, labels = load_svmlight_file(path)
    found = read(path)
    assert (found.rows, found.labels) == (theirs.toarray().tolist(), [f"{label:g}" for label in labels])
    assert found.dataset.n_entries == theirs.nnz


def test_libsvm_targets_that_are_not_classes_are_left_out(read_text):
    for text in ("0.5 1:2 3:4\n1.5 2:1\n", "1,2 1:2 3:4\n2 2:1\n"):
        found = read_text(text)
        assert (found.rows, found.dataset.classes) == ([[2, 0, 4], [0, 1, 0]], None)


def test_libsvm_takes_the_width_and_the_base_of_a_model(read_text):
    assert read_text("1 1:5\n1 2:6\n", features=("0", "1", "2", "3")).rows == [[0, 5, 0, 0], [0, 0, 6, 0]]


def test_libsvm_names_a_bad_line_and_doubts_an_open_one(read_text):
    with pytest.raises(InputError, match="line 31 "):
        read_text("1 1:2 3:4\n" * 30 + "1 3:2 1:4\n" + "1 1:2\n" * 9)
    assert "no line end" in read_text("1 1:2 3:4\n1 1:2 3:4").warnings


def test_times_of_day_are_not_libsvm(read_text):
    assert read_text("5 12:30\n6 14:05\n").rows == [[5], [6]]


def test_a_broken_sparse_matrix_leaves_the_other_arrays_of_use(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dense"] = np.eye(3)
        for name in ("data", "indices", "indptr"):
            file[f"graph/{name}"] = getattr(sparse.csr_array(WIDE), name)
    chosen, unasked = read(tmp_path / "a.h5", var="dense"), read(tmp_path / "a.h5")
    assert (chosen.rows, chosen.warnings) == (np.eye(3).tolist(), "")
    assert (unasked.rows, "not its shape" in unasked.warnings) == (chosen.rows, True)
    with pytest.raises(InputError, match="not its shape"):
        read(tmp_path / "a.h5", var="graph")


def test_libsvm_parts_are_one_table(read, tmp_path):
    parts = ["", "1 2:3\n", "0 qid:4 0:1 99:2 # 200:1\n", "1\n", "0.5 1:4 2:5\n"]
    paths = [tmp_path / f"part-{number}" for number in range(len(parts))]
    for path, text in zip(paths, parts, strict=True):
        path.write_text(text)
    theirs = sparse.vstack(load_svmlight_files(paths[1:])[::2]).toarray()
    assert (read(tmp_path).rows, read(tmp_path).dataset.classes) == (theirs.tolist(), None)
    assert read(tmp_path, columns=("99",)).rows == theirs[:, 99:].tolist()
    again = Rereader(str(tmp_path), ReadOptions(), ["99"])
    assert [value for part in again for value in part.columns["99"].to_pylist()] == [0, 2, 0, 0]


def test_a_narrow_libsvm_file_suits_a_model_without_names(read_text):
    wanted = Wanted(tuple("0123"), False, "the model")
    dataset = as_model_expects(read_text("1 1:5\n1 2:6\n").dataset, wanted, ignore)
    assert dataset.rows(0, 2).tolist() == [[5, 0, 0, 0], [0, 6, 0, 0]]
