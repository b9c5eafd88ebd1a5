"""Giving a finished file or folder a second place. On a disk, both share their bytes by hard links."""

import os
import shutil
from collections.abc import Collection

from pkm_dask.store.fences import confirm_leases
from pkm_dask.store.folders import MANIFEST, copy_over, swap_in
from pkm_dask.store.location import Location
from pkm_dask.store.replace import copy_objects, flush_to_disk
from pkm_dask.store.workspace import resolved


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
        flush_to_disk(target)


def mirror(source: Location, target: Location) -> None:
    """Replace the target, which the caller knows to be ours. After a crash, call this again."""
    confirm_leases((target := resolved(target)).url)
    if target.is_local:
        draft = _draft_for(target)
        if source.is_folder():
            shutil.copytree(source.url, draft.url, copy_function=_link_or_copy)
        else:
            _link_or_copy(source.url, draft.url)
        swap_in(draft, target)
        _draft_for(target)
    elif (source / MANIFEST).exists():
        copy_over(source, target)
    elif source.is_folder():
        copy_objects(source, target)
    else:
        if target.is_folder():
            target.remove()
        target.filesystem.copy_file(source.url, target.url)


def _draft_for(target: Location) -> Location:
    """A hidden place beside it, cleared of whatever was swapped out or left there."""
    draft = Location(f"{target.url.rpartition('/')[0]}/.pkm-new-{target.name}")
    os.makedirs(draft.url.rpartition("/")[0], exist_ok=True)
    for place in (draft, draft.sibling("-earlier")):
        place.remove()
    return draft


def mirror_files(source: Location, target: Location, names: Collection[str]) -> None:
    """Make the target hold these files, which are all that the source has. Equal names mean equal bytes.

    Where links are possible the folder changes in one step. Elsewhere only the difference is copied, and old
    files go before new ones come.
    """
    present = set(target.children())
    if present == set(names) and (target.is_folder() or not target.exists()):
        return
    if target.is_local and names and _can_link(source / next(iter(names)), resolved(target)):
        mirror(source, target)
        return
    confirm_leases(target.url)
    for place in [target / name for name in present.difference(names)] if present else [target]:
        place.remove()
    for name in sorted(set(names) - present):
        mirror(source / name, target / name)


def _can_link(file: Location, target: Location) -> bool:
    try:
        os.link(file.url, _draft_for(target).url)
    except OSError:
        return False
    return True
