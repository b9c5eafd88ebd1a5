"""One matrix in every format, written by the format's own library."""

import gzip
import io
import json
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
import rasterio
import safetensors.numpy
import scipy.io
from PIL import Image
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

X = np.random.default_rng(0).integers(1, 256, (24, 6)).astype("f4")
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def write_vecs(path, rows):
    lengths = np.full((len(rows), 1), rows.shape[1], "<i4")
    np.hstack([lengths.view("u1"), rows.view("u1")]).tofile(path)


def write_raster(path, bands, **options):
    options = {"crs": "EPSG:32633", "transform": TRANSFORM, **options}
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], dtype=bands.dtype, **options) as raster:
        raster.write(bands)
    return path


def keyed_vectors():
    if sys.version_info >= (3, 14):
        pytest.skip("gensim does not build on this Python")
    from gensim.models import KeyedVectors

    return KeyedVectors


def write_words(path, rows, words=None, **options):
    vectors = keyed_vectors()(rows.shape[1])
    vectors.add_vectors(words or [f"w{number}" for number in range(len(rows))], rows)
    vectors.save_word2vec_format(str(path), **options)


def image_bytes(pixels, kind="PNG"):
    Image.fromarray(pixels).save(stream := io.BytesIO(), kind)
    return stream.getvalue()


def write_images(folder, images):
    for name, pixels in images.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / name)
    return folder


def write_archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


def _images(path, rows):
    members = {
        f"{number}.png": image_bytes(row.astype("u1").reshape(2, -1)) for number, row in enumerate(rows)
    }
    write_archive(path, dict(reversed(members.items())))


def _stream(path, rows):
    table = pa.table({"v": list(rows)})
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 7)


def _h5ad(path, rows):
    matrix = sparse.csr_array(rows)
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file.create_group("X").attrs.update({"encoding-type": "csr_matrix", "shape": rows.shape})
        for name in ("data", "indices", "indptr"):
            file["X"][name] = getattr(matrix, name)


def _frame(rows):
    return pd.DataFrame(rows).add_prefix("f")


# The type that each is computed in, and its writer.
NEW_FORMATS = {
    "a.fvecs": ("f4", write_vecs),
    "a.bvecs": ("f4", lambda path, rows: write_vecs(path, rows.astype("u1"))),
    "a.safetensors": ("f4", lambda path, rows: safetensors.numpy.save_file({"e": rows}, path)),
    "a.feather": ("f4", lambda path, rows: _frame(rows).to_feather(path)),
    "a.arrow": ("f4", _stream),
    "a.jsonl": (
        "f8",
        lambda path, rows: path.write_text("".join(json.dumps({"e": row}) + "\n" for row in rows.tolist())),
    ),
    "a.vec": ("f8", write_words),
    "glove.txt": ("f8", lambda path, rows: write_words(path, rows, write_header=False)),
    "a.svm": (
        "f8",
        lambda path, rows: dump_svmlight_file(rows, np.arange(len(rows)) % 2, str(path), zero_based=False),
    ),
    "a.mtx": ("f8", lambda path, rows: scipy.io.mmwrite(path, sparse.coo_array(rows))),
    "a.h5ad": ("f4", _h5ad),
    "a.tif": ("f4", lambda path, rows: write_raster(path, rows.T.reshape(rows.shape[1], 4, -1))),
    "images.zip": ("f4", _images),
    "images.tar": ("f4", _images),
    "images.tar.gz": ("f4", _images),
}
OLD_FORMATS = {
    "a.csv": ("f8", lambda path, rows: _frame(rows).to_csv(path, index=False)),
    "a.parquet": ("f4", lambda path, rows: _frame(rows).to_parquet(path)),
    "a.xlsx": ("f8", lambda path, rows: _frame(rows).to_excel(path, index=False)),
    "a.npy": ("f4", np.save),
    "a.npz": ("f4", np.savez),
    "a.mat": ("f4", lambda path, rows: scipy.io.savemat(path, {"X": rows})),
}


def sample(folder, name, rows=X):
    (NEW_FORMATS | OLD_FORMATS)[name][1](folder / name, rows)
    return folder / name


def gzipped(path):
    (packed := path.with_name(f"{path.name}.gz")).write_bytes(gzip.compress(path.read_bytes()))
    return packed
