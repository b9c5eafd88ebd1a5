"""The one table of input formats. Detection, the help and docs/reference/inputs.md follow from it."""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pkm_dask.errors import InputError
from pkm_dask.readers import sniffing

_TEXT = ("var", "encoding")
_TYPED = ("var", "decimal", "thousands")
_LAID_OUT = (*_TYPED, "header", "skip_rows", "comment")
_ARRAYS = ("var", "feature_dim")
_LENIENT = ("npy", "npz", "zarr", "mat", "hdf5", "netcdf", "parquet", "excel", "arff", "text")


@dataclass(frozen=True)
class FileFormat:
    name: str
    title: str
    library: str
    memory: str
    reader: str
    """A function of the content and the options that gives a table, or a container of arrays."""
    flags: tuple[str, ...]
    """Those that it takes, of the reading flags that not every format does."""
    signature: bytes | Callable[[bytes], bool] | None = None
    suffixes: tuple[str, ...] = ()
    """They decide if the content shows no format, so that a damaged file is not read as text."""
    is_sequential: bool = False
    """Whether it is read from start to end, and so need not be unpacked first."""
    extra: str | None = None

    @property
    def is_lenient(self) -> bool:
        """Whether an idle flag of spelling only draws a warning, which scripts for version 0.1 rely on."""
        return self.name in _LENIENT

    def matches(self, head: bytes) -> bool:
        if isinstance(self.signature, bytes):
            return bool(re.match(self.signature, head, re.DOTALL))
        return bool(self.signature and self.signature(head))

    def load_reader(self) -> Callable[..., Any]:
        """Each library is imported only when its format is read."""
        module, function = self.reader.split(":")
        try:
            return getattr(importlib.import_module(f"pkm_dask.readers.{module}"), function)
        except ImportError as error:
            if self.extra is None:
                raise
            raise InputError(
                f"{self.title} needs {error.name}. Install pkm-dask with its {self.extra} extra."
            ) from None


# The first whose signature matches is taken.
_ROWS = (
    FileFormat(
        "npy", "`.npy`", "NumPy", "in place; Fortran order is copied", "arrays.numpy_files:open_npy", _ARRAYS,
        rb"\x93NUMPY",
    ),
    FileFormat(
        "npz", "`.npz`", "NumPy, SciPy", "streamed; sparse but not CSR is loaded whole",
        "arrays.numpy_files:open_npz", _ARRAYS,
    ),
    FileFormat("zarr", "Zarr 2 and 3", "zarr", "in place", "arrays.zarr_stores:open_zarr", _ARRAYS),
    FileFormat(
        "mat", "MATLAB", "SciPy, h5py", "loaded whole up to version 7; 7.3 is streamed",
        "arrays.matlab:open_mat", _ARRAYS, rb"MATLAB \d\.\d MAT-file",
    ),
    FileFormat(
        "hdf5", "HDF5, NetCDF 4", "h5py", "streamed", "arrays.hdf5:open_hdf5", _ARRAYS,
        rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    ),
    FileFormat(
        "h5ad", "AnnData", "h5py", "streamed; CSC is loaded whole", "arrays.hdf5:open_hdf5", _ARRAYS,
        suffixes=(".h5ad",),
    ),
    FileFormat(
        "netcdf", "Classic NetCDF", "SciPy", "streamed", "arrays.hdf5:open_classic_netcdf", _ARRAYS,
        rb"CDF[\x01\x02]",
    ),
    FileFormat(
        "geotiff", "GeoTIFF", "rasterio", "streamed", "arrays.geotiff:open_geotiff", ("feature_dim",),
        rb"II[*+]\x00|MM\x00[*+]", (".tif", ".tiff"), extra="geo",
    ),
    FileFormat(
        "images", "Images", "Pillow, rasterio", "streamed, but for their names", "images.opening:open_images",
        ("resize",),
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\x00{4}"
        # P1 may also be the first of a table's patients or points.
        rb"|P[1-6](?![ \t][ -~\t\r]*\n[A-Za-z][!-~]*[ \t]+[-0-9])\s+(?:#|\d+\s+\d+\s)",
        (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".pbm", ".pnm", ".bmp", ".gif", ".webp"),
        is_sequential=True,
    ),
    FileFormat(
        "safetensors", "safetensors", "NumPy", "in place", "arrays.embeddings:open_safetensors", _ARRAYS,
        rb'....\x00{4}\{\s*["}]', (".safetensors",),
    ),
    FileFormat(
        "fvecs", "`.fvecs`", "NumPy", "in place", "arrays.embeddings:open_vecs", ("feature_dim",),
        suffixes=(".fvecs",),
    ),
    FileFormat(
        "bvecs", "`.bvecs`", "NumPy", "in place", "arrays.embeddings:open_vecs", ("feature_dim",),
        suffixes=(".bvecs",),
    ),
    FileFormat(
        "parquet", "Parquet", "pyarrow", "streamed", "tables.parquet:open_parquet", _TYPED, rb"PAR1[\x00\x15]"
    ),
    FileFormat(
        "arrow", "Arrow, Feather", "pyarrow", "a record batch at a time", "tables.arrow:open_arrow", _TYPED,
        rb"ARROW1\x00|FEA1\x00|\xff{4}...\x00.\x00\x00\x00", (".arrow", ".arrows", ".feather"),
    ),
    FileFormat(
        "excel", "xlsx, xlsb, xls, ods", "calamine", "loaded whole", "tables.workbook:open_workbook",
        (*_LAID_OUT, "sheet"), rb"\xd0\xcf\x11\xe0",
    ),
    FileFormat(
        "mtx", "Matrix Market", "SciPy", "loaded whole, and sparse",
        "arrays.matrix_market:open_matrix_market", ("feature_dim", "encoding"),
        rb"(?i)\s*%%?MatrixMarket\b", (".mtx",), is_sequential=True,
    ),
    FileFormat(
        "arff", "ARFF", "pyarrow", "streamed", "tables.arff:open_arff", (*_TYPED, "encoding"),
        rb"\s*(?:%[^\r\n]*+\s*+)*+(?i:@relation)\b", is_sequential=True,
    ),
    FileFormat(
        "jsonl", "JSON Lines", "pyarrow", "streamed", "tables.jsonl:open_json_lines", (*_TYPED, "encoding"),
        sniffing.is_json_lines, (".jsonl", ".ndjson"), is_sequential=True,
    ),
    FileFormat(
        "libsvm", "LIBSVM", "scikit-learn", "streamed, and sparse", "arrays.libsvm:open_libsvm",
        ("encoding",), sniffing.is_libsvm, (".svm", ".libsvm", ".svmlight"), is_sequential=True,
    ),
    FileFormat(
        "words", "word2vec and GloVe text", "pyarrow", "streamed", "tables.words:open_words", _TEXT,
        sniffing.is_word_vectors, is_sequential=True,
    ),
    FileFormat(
        "text", "Delimited text", "pyarrow", "streamed", "tables.delimited:open_text",
        (*_LAID_OUT, "encoding", "separator"), is_sequential=True,
    ),
)  # fmt: skip
FORMATS = {row.name: row for row in _ROWS}
PARTICULAR_FLAGS = tuple(dict.fromkeys(flag for row in _ROWS for flag in row.flags))
IMAGE_SUFFIXES = (*FORMATS["images"].suffixes, *FORMATS["geotiff"].suffixes)


def flag_name(field: str) -> str:
    return "--" + field.replace("_", "-")
