"""A few small arrays as one ``.npz`` file, which appears whole and has a checksum for each."""

import io
import threading
import zipfile
from collections.abc import Mapping

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.errors import DamagedStoreError
from pkm_dask.forking import hold_across_fork
from pkm_dask.store.location import Location
from pkm_dask.store.replace import flush_to_disk

# NumPy parses a header with `ast`, which Python 3.11 cannot do in two threads at once.
_parsing = threading.Lock()
hold_across_fork(_parsing)


def write_bundle(file: Location, arrays: Mapping[str, Array]) -> None:
    np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    file.write_bytes(content.getbuffer())
    if file.is_local:
        flush_to_disk(file.url)


def read_bundle(file: Location) -> dict[str, Array]:
    try:
        content = io.BytesIO(file.read_bytes())
        with _parsing, np.load(content, allow_pickle=False) as arrays:
            return dict(arrays)
    except FileNotFoundError:
        raise DamagedStoreError.at(file, "is missing") from None
    except (zipfile.BadZipFile, ValueError, EOFError, NotImplementedError):
        raise DamagedStoreError.at(file, "is truncated or fails its checksum") from None
