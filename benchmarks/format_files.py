"""For each format, a writer of seeded rows and its own library's way to read them all.

Each function imports what it needs, since it is timed in a new process. A reader returns the number of rows.
"""

import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BLOCK_ROWS, WIDTH = 4096, 128


def _dense() -> Any:
    import numpy as np

    return np.random.default_rng(0).normal(size=(BLOCK_ROWS, WIDTH)).astype("f4")


def _sparse() -> Any:
    import scipy.sparse

    return scipy.sparse.random_array((BLOCK_ROWS, 20_000), density=0.005, format="csr", dtype="f4", rng=0)


def _repeat(path: Path, block: bytes, n_blocks: int, head: bytes = b"") -> None:
    with path.open("wb") as stream:
        stream.writelines([head, *[block] * n_blocks])


def write_vecs(path: Path, n_blocks: int) -> None:
    import numpy as np

    rows = _dense() if path.suffix == ".fvecs" else (30 * _dense() + 128).clip(0, 255).astype("u1")
    lengths = np.full((BLOCK_ROWS, 1), WIDTH, "<i4")
    _repeat(path, np.hstack([lengths.view("u1"), rows.view("u1")]).tobytes(), n_blocks)


def read_vecs(path: Path) -> int:
    """As faiss.contrib.vecs_io does, without the time to import faiss."""
    import numpy as np

    dtype, skipped = ("f4", 1) if path.suffix == ".fvecs" else ("u1", 4)
    return len(np.fromfile(path, dtype).reshape(-1, WIDTH + skipped)[:, skipped:].copy())


def write_safetensors(path: Path, n_blocks: int) -> None:
    import numpy as np
    import safetensors.numpy

    safetensors.numpy.save_file({"embeddings": np.tile(_dense(), (n_blocks, 1))}, path)


def read_safetensors(path: Path) -> int:
    import safetensors.numpy

    return len(safetensors.numpy.load_file(path)["embeddings"])


def write_feather(path: Path, n_blocks: int) -> None:
    import pyarrow as pa
    import pyarrow.feather

    block = pa.table({"embedding": pa.FixedSizeListArray.from_arrays(_dense().ravel(), WIDTH)})
    pyarrow.feather.write_feather(pa.concat_tables([block] * n_blocks), path)


def read_feather(path: Path) -> int:
    import pyarrow.feather

    return len(pyarrow.feather.read_table(path))


def write_json_lines(path: Path, n_blocks: int) -> None:
    rows = enumerate(_dense().astype(float).round(6).tolist())
    lines = (json.dumps({"id": f"row-{at}", "embedding": row}) + "\n" for at, row in rows)
    _repeat(path, "".join(lines).encode(), n_blocks)


def read_json_lines(path: Path) -> int:
    import pyarrow.json

    return len(pyarrow.json.read_json(path))


def write_words(path: Path, n_blocks: int) -> None:
    rows = [" ".join(f"{value:.5f}" for value in row) for row in _dense().tolist()]
    with path.open("w") as stream:
        stream.write(f"{n_blocks * BLOCK_ROWS} {WIDTH}\n")
        stream.writelines(f"w{at} {rows[at % BLOCK_ROWS]}\n" for at in range(n_blocks * BLOCK_ROWS))


def read_words(path: Path) -> int:
    import pyarrow.csv as csv

    options = csv.ReadOptions(skip_rows=1, autogenerate_column_names=True)
    return len(csv.read_csv(path, options, csv.ParseOptions(delimiter=" ", quote_char=False)))


def write_libsvm(path: Path, n_blocks: int) -> None:
    import numpy as np
    from sklearn.datasets import dump_svmlight_file

    dump_svmlight_file(_sparse(), np.arange(BLOCK_ROWS) % 5, block := io.BytesIO(), zero_based=False)
    _repeat(path, block.getvalue(), n_blocks)


def read_libsvm(path: Path) -> int:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(path)[0].shape[0]


def write_matrix_market(path: Path, n_blocks: int) -> None:
    import scipy.io
    import scipy.sparse

    scipy.io.mmwrite(path, scipy.sparse.vstack([_sparse()] * n_blocks))


def read_matrix_market(path: Path) -> int:
    import scipy.io

    return scipy.io.mmread(path, spmatrix=False).tocsr().shape[0]


def write_h5ad(path: Path, n_blocks: int) -> None:
    import h5py
    import scipy.sparse

    matrix = scipy.sparse.vstack([_sparse()] * n_blocks, "csr")
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file.create_group("X").attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        for name in ("data", "indices", "indptr"):
            file["X"].create_dataset(name, data=getattr(matrix, name), compression="gzip", compression_opts=1)


def read_h5ad(path: Path) -> int:
    import h5py
    import scipy.sparse

    with h5py.File(path) as file:
        parts = tuple(file["X"][name][:] for name in ("data", "indices", "indptr"))
        return scipy.sparse.csr_array(parts, tuple(file["X"].attrs["shape"])).shape[0]


def write_geotiff(path: Path, n_blocks: int) -> None:
    """A block is 256 x 4,096 cells of 8 bands."""
    import numpy as np
    import rasterio

    bands = np.random.default_rng(0).normal(3000, 200, (8, 256, 4096)).astype("u2")
    options = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 0, 0, -30, 0), "nodata": 0}
    options |= {"tiled": True, "compress": "deflate", "zlevel": 1}
    with rasterio.open(path, "w", "GTiff", 4096, 256 * n_blocks, 8, dtype="uint16", **options) as raster:
        for at in range(n_blocks):
            raster.write(bands, window=((256 * at, 256 * at + 256), (0, 4096)))


def read_geotiff(path: Path) -> int:
    import rasterio

    with rasterio.open(path) as raster:
        return raster.read()[0].size


def _images(n_blocks: int) -> Iterator[tuple[str, bytes]]:
    """A block is 100 PNG files of the size of a Yale-B face."""
    import numpy as np
    from PIL import Image

    pixels = np.random.default_rng(0).normal(128, 8, (192, 168)).astype("u1")
    Image.fromarray(pixels).save(image := io.BytesIO(), "PNG")
    return ((f"{at % 38}/{at}.png", image.getvalue()) for at in range(100 * n_blocks))


def write_image_folder(path: Path, n_blocks: int) -> None:
    for name, content in _images(n_blocks):
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)


def _decode(streams: Iterator[Any]) -> int:
    import numpy as np
    from PIL import Image

    return len(np.stack([np.asarray(Image.open(stream)) for stream in streams]))


def read_image_folder(path: Path) -> int:
    return _decode(path.rglob("*.png"))


def write_image_zip(path: Path, n_blocks: int) -> None:
    import zipfile

    with zipfile.ZipFile(path, "w") as archive:
        for name, content in _images(n_blocks):
            archive.writestr(name, content)


def read_image_zip(path: Path) -> int:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        return _decode(map(archive.open, archive.infolist()))


@dataclass(frozen=True)
class Case:
    title: str
    write: Callable[[Path, int], None]
    read: Callable[[Path], int]
    n_blocks: int
    """Of the small file. The large one has ten times as many."""
    streams: bool = True


CASES = {
    "a.fvecs": Case("`.fvecs`", write_vecs, read_vecs, 96),
    "a.bvecs": Case("`.bvecs`", write_vecs, read_vecs, 370),
    "a.safetensors": Case("safetensors", write_safetensors, read_safetensors, 96),
    "a.feather": Case("Feather, LZ4", write_feather, read_feather, 96),
    "a.jsonl": Case("JSON Lines", write_json_lines, read_json_lines, 18),
    "a.vec": Case("word2vec text", write_words, read_words, 22),
    "a.svm": Case("LIBSVM", write_libsvm, read_libsvm, 10),
    "a.mtx": Case("Matrix Market", write_matrix_market, read_matrix_market, 10, streams=False),
    "a.h5ad": Case("AnnData, gzip", write_h5ad, read_h5ad, 40),
    "a.tif": Case("GeoTIFF, Deflate", write_geotiff, read_geotiff, 8),
    "images": Case("Folder of PNG", write_image_folder, read_image_folder, 30),
    "images.zip": Case("Zip of PNG", write_image_zip, read_image_zip, 30),
}
