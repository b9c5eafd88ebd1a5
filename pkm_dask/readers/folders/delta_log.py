"""The live files of a Delta Lake table. deltalake replays the log, and our Parquet reader reads the files."""

import os
import re
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from pkm_dask.errors import InputError
from pkm_dask.readers.folders.table_formats import DELTA_LOG
from pkm_dask.store.location import Location

if TYPE_CHECKING:
    import pyarrow as pa

_READER_FEATURES = {
    "columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview",
    "v2Checkpoint", "vacuumProtocolCheck", "variantType", "variantType-preview",
}  # fmt: skip
_DELETION_VECTOR = re.compile(r"deletion_vector_[^/]*\.bin$")
_FILES_AT_ONCE = 32


@dataclass(frozen=True)
class Snapshot:
    folder: Location
    version: int
    schema: "pa.Schema"
    column_mapping: str


@dataclass(frozen=True, repr=False)
class DeltaFile(Location):
    """A data file with what the log says of it, so that a task needs nothing else."""

    table: Snapshot = field(compare=False)
    partition: dict[str, Any] = field(compare=False)
    deleted: bytes = field(compare=False)
    """A bit for each row, compressed. Empty if all rows count."""

    @property
    def state(self) -> tuple[object, ...]:
        """What a commit can change while the file stays as it is."""
        return self.table.schema.to_string(truncate_metadata=False), self.partition, self.deleted

    def deleted_rows(self) -> NDArray[np.intp]:
        bits = np.frombuffer(self.deleted and zlib.decompress(self.deleted), np.uint8)
        return np.flatnonzero(np.unpackbits(bits))


def _fetch(folder: Location, names: Sequence[str], copy: Path) -> None:
    for start in range(0, len(names), _FILES_AT_ONCE):
        some = names[start : start + _FILES_AT_ONCE]
        whole: list[int | None] = [None] * len(some)
        contents = folder.filesystem.cat_ranges([(folder / name).url for name in some], whole, whole)
        for name, content in zip(some, contents, strict=True):
            if isinstance(content, Exception):
                raise content
            Location.of(copy / name).write_bytes(content)


def _paths_under(folder: Location) -> list[str]:
    prefix = f"{folder.filesystem.path_of(folder.url)}/"
    paths = (path.removeprefix(prefix) for path in folder.filesystem.find(prefix[:-1]))
    # Keys are not paths, and must not lead out of the copy.
    return [path for path in paths if {"", ".."}.isdisjoint(path.split("/"))]


def _fetch_log(log: Location, copy: Path) -> None:
    """From its last checkpoint on."""
    first = f"{((log / '_last_checkpoint').read_json() or {}).get('version', 0):020}"
    _fetch(log, [name for name in _paths_under(log) if name >= first], copy)


def _file_at(path: str, folder: Location) -> Location:
    """The log has URIs. Those of a shallow clone are absolute."""
    path = re.sub(r"^file:(//)?", "", unquote(path))
    return Location(path) if path.startswith("/") or "://" in path else folder / path


def _replay(folder: Location, local: Path, is_copied: bool) -> list[DeltaFile]:
    import pyarrow as pa
    from deltalake import DeltaTable

    table = DeltaTable(local.as_uri())
    if unknown := set(table.protocol().reader_features or ()) - _READER_FEATURES:
        raise NotImplementedError(f"it needs the reader feature {min(unknown)}")
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    snapshot = Snapshot(folder, table.version(), pa.schema(table.schema().to_arrow()), mapping)
    if not table.file_uris():
        return []
    actions = pa.table(table.get_add_actions())
    wanted = {"path", "partition", "deletion_vector"}.intersection(actions.column_names)
    added, deleted = actions.select(list(wanted)).to_pylist(), {}
    if "deletionVectors" in (table.protocol().reader_features or ()):
        if is_copied:
            _fetch(folder, list(filter(_DELETION_VECTOR.search, _paths_under(folder))), local)
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
                deleted[_file_at(uri, folder)] = zlib.compress(np.packbits(~np.asarray(kept.values)).data)
    files = [
        DeltaFile(
            _file_at(action["path"], folder).url,
            snapshot,
            action.get("partition") or {},
            deleted.pop(_file_at(action["path"], Location(str(local))), b""),
        )
        for action in added
    ]
    if deleted:
        raise NotImplementedError(f"the deletion vector of {next(iter(deleted)).name} matches no file")
    return files


def live_files(folder: Location) -> list[DeltaFile]:
    """A remote log is copied here, so that it is reached with the credentials and retries of any input."""
    try:
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{folder} is a Delta Lake table, which needs deltalake. Install pkm-dask with its delta extra."
        ) from None
    with tempfile.TemporaryDirectory(prefix="pkm-delta-") as copy:
        # deltalake takes a per cent sign in a local path for an escape.
        is_copied = not folder.is_local or "%" in os.path.realpath(folder.url)
        local = Path(copy if is_copied else folder.url).resolve()
        if is_copied:
            _fetch_log(folder / DELTA_LOG, local / DELTA_LOG)
        try:
            return _replay(folder, local, is_copied)
        except Exception as error:
            # deltalake raises the plain class too.
            if type(error) is not Exception and not isinstance(error, DeltaError | NotImplementedError):
                raise
            raise InputError(
                f"Cannot read the Delta Lake table {folder}: {str(error).splitlines()[0].rstrip('.')}. "
                "Export its current rows to Parquet with the tool that wrote it, and give those files."
            ) from None
