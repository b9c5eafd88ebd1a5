"""Folders of files that we write, such as an export by cluster. A manifest in each says which are ours."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from pkm_dask.errors import InputError
from pkm_dask.store import lock
from pkm_dask.store.fences import confirm_leases
from pkm_dask.store.location import Location
from pkm_dask.store.replace import _exchange, flush_to_disk, require_replaceable
from pkm_dask.store.workspace import SUFFIX, WorkFolder, resolved

# Readers of Parquet folders pass over a name that starts like this.
MANIFEST = "_pkm-export.json"
_STAGED = "staged"
_UPLOADS_AT_ONCE = 4


class _StagingFolder(WorkFolder):
    ours = (*WorkFolder.ours, _STAGED)


def _files_in(folder: Location) -> set[str]:
    """Without the manifest, hidden files, and the markers that some tools make for folders."""
    names = folder.filesystem.sizes(folder.url).keys() - {MANIFEST}
    return {name for name in names if name.rpartition("/")[2][:1] not in ("", ".")}


def _write_manifest(folder: Location, files: Iterable[str], *, complete: bool) -> None:
    (folder / MANIFEST).write_json({"complete": complete, "files": sorted(files)})


def refuse_foreign_folder(target: Location) -> None:
    """Only an earlier export, with nothing added to it, may be replaced."""
    if (target := resolved(target)).holds_nothing():
        return
    manifest = (target / MANIFEST).read_json()
    if not isinstance(manifest, dict):
        raise InputError(
            f"{target} exists and is not a pkm-dask export by cluster. "
            "Remove it yourself, or choose another output."
        )
    if added := _files_in(target).difference(manifest.get("files", ())):
        raise InputError(
            f"{target} holds {min(added)!r}, which pkm-dask did not write. Move it, or choose another output."
        )


@contextmanager
def replacing_folder(target: Location) -> Iterator[Path]:
    """A local folder to fill, with room for scratch beside it. It takes the target's place at the end."""
    target = resolved(target)
    lock.require_writable_kind(target)
    refuse_foreign_folder(target)
    with _StagingFolder(target.sibling(SUFFIX), target).held() as work:
        require_replaceable(target)
        beside = work.location.url if target.is_local else None
        with tempfile.TemporaryDirectory(prefix=_STAGED, dir=beside) as folder:
            (path := Path(folder, "new")).mkdir()
            yield path
            draft, staged = Location.of(path), work.location / _STAGED
            _write_manifest(draft, _files_in(draft), complete=True)
            if target.is_local:
                flush_to_disk(draft.url)
            else:
                _upload(draft, staged)
            work.lock.confirm()
            confirm_leases(target.url)
            refuse_foreign_folder(target)
            if not target.is_local:
                copy_over(staged, target)
            else:
                swap_in(draft, target)


def swap_in(draft: Location, target: Location) -> None:
    """In one step, where the system can. What was there is left at or beside the draft."""
    if target.exists() and (draft.is_folder() or target.is_folder()):
        if _exchange(draft.url, target.url):
            return
        os.rename(target.url, draft.sibling("-earlier").url)
    os.replace(draft.url, target.url)


def _upload(draft: Location, staged: Location) -> None:
    storage = staged.filesystem
    # An SFTP connection serves one thread at a time.
    with ThreadPoolExecutor(1 if staged.url.startswith(("sftp", "ssh")) else _UPLOADS_AT_ONCE) as pool:
        names = _files_in(draft)
        list(pool.map(lambda name: storage.upload((draft / name).url, (staged / name).url), names))


def copy_over(staged: Location, target: Location) -> None:
    """Objects cannot be renamed. While they are copied, the manifest says that the folder is incomplete."""
    sizes = {name: size for name, size in staged.filesystem.sizes(staged.url).items() if name != MANIFEST}
    _write_manifest(target, _files_in(target) | sizes.keys(), complete=False)
    try:
        _empty(target)
        target.filesystem.copy_files(staged.url, target.url, sizes)
        _write_manifest(target, sizes, complete=True)
    except BaseException:
        with suppress(Exception):
            _empty(target)
            target.remove()
        raise


def _empty(folder: Location) -> None:
    """The manifest stays, so that a folder whose removal is cut short is still known as ours."""
    for name in set(folder.children()) - {MANIFEST}:
        (folder / name).remove()
