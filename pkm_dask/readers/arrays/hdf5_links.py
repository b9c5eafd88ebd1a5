"""The files behind an HDF5 data set. HDF5 gives fill values for one that is absent or short."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py

_MOST_DEPTH = 16


class BrokenLinkError(Exception):
    """Its text says what is missing."""


def _find(name: str, holder: str) -> str:
    """In the order in which HDF5 looks."""
    folder = os.path.dirname(os.path.abspath(holder))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    short = os.path.basename(name) if os.path.isabs(name) else name
    places = [os.path.join(prefix, short) for prefix in (*filter(None, prefixes), folder, "")]
    for place in [name] * os.path.isabs(name) + places:
        if os.path.isfile(place):
            return place
    raise BrokenLinkError(f"its source {name} is absent")


def _virtual_sources(node: Any) -> Iterator[tuple[str, str, Any, Any]]:
    """The file, the array and the two selections. h5py's own list fails on an empty selection."""
    plan = node.id.get_create_plist()
    for at in range(plan.get_virtual_count()):
        names = plan.get_virtual_filename(at), plan.get_virtual_dsetname(at)
        target = plan.get_virtual_vspace(at)
        # A numbered series ends at its last file.
        if "%b" not in "".join(names) and target.get_select_type() != h5py.h5s.SEL_NONE:
            name, array = (each.replace("%%", "%") for each in names)
            yield name, array, plan.get_virtual_srcspace(at), target


def _is_unlimited(selection: Any) -> bool:
    is_regular = selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in part for part in selection.get_regular_hyperslab())


def _fits(source: Any, taken: Any, target: Any) -> bool:
    if _is_unlimited(target):
        return True
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size == target.get_select_npoints())
    last = taken.get_select_bounds()[1]
    return len(last) == source.ndim and all(end < size for end, size in zip(last, source.shape, strict=True))


def _raw_files(node: Any, path: str) -> Iterator[str]:
    left = node.nbytes
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", os.path.dirname(path))
    for name, offset, size in node.external:
        place, size = os.path.join(prefix, name), min(size, left)
        if size and not (os.path.isfile(place) and os.path.getsize(place) >= offset + size):
            raise BrokenLinkError(f"its source {name} is absent or cut short")
        left -= size
        yield place


def linked_files(node: Any, path: str | None, depth: int = 0) -> list[str]:
    """Raises `BrokenLinkError`. `path` is that of the node's file, if it is a plain local one."""
    if depth > _MOST_DEPTH:
        raise BrokenLinkError("its sources refer to one another")
    found = list(_raw_files(node, path or "")) if node.external else []
    for name, array, taken, target in _virtual_sources(node) if node.is_virtual else ():
        if name != "." and path is None:
            raise BrokenLinkError(f"its source {name} cannot be followed from a packed or remote file")
        place = path if name == "." else _find(name, path or "")
        root = node.file if name == "." else h5py.File(place, "r", locking=False)
        try:
            if not isinstance(source := root.get(array), h5py.Dataset) or not _fits(source, taken, target):
                raise BrokenLinkError(
                    f"its source {array} in {place or 'the same file'} is absent or too small"
                )
            found += [*filter(None, [place]), *linked_files(source, place, depth + 1)]
        finally:
            if name != ".":
                root.close()
    return found


def files_behind(path: str) -> list[str]:
    """For all the arrays of a file, which need not be HDF5. Its faults are left for the reader to name."""
    found: list[str] = []

    def visit(name: str, node: Any) -> None:
        with suppress(BrokenLinkError):
            found.extend(linked_files(node, path) if isinstance(node, h5py.Dataset) else ())

    with suppress(Exception):
        if os.path.isfile(path) and h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as root:
                root.visititems(visit)
    return found
