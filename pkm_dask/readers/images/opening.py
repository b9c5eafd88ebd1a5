"""Images as a matrix, with each one's path as its id and its folder as its label."""

import io
import math
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pkm_dask.engine.blocks import RowReader
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.side_files import side_files
from pkm_dask.readers.arrays.variable import Access, RowCells, Variable
from pkm_dask.readers.content import Content, Spool
from pkm_dask.readers.files import natural_order, printable, reading, relative
from pkm_dask.readers.folders.names import is_visible_image
from pkm_dask.readers.formats import TAR, ZIP
from pkm_dask.readers.images.decoding import tiff_tags
from pkm_dask.readers.images.pixels import Pixels
from pkm_dask.readers.options import ReadOptions
from pkm_dask.store.joined import Joined
from pkm_dask.store.location import Location

_FILES_IN_A_PIECE = 64
_GEOTIFF_TAGS = {33550, 33922, 34264, 34735}


def is_raster(stream: Any, name: Any, place: Content | None = None) -> bool:
    """TIFF files may be photographs, or the tiles of a map. `place` is for one in a zip archive."""
    with reading(name, "TIFF"):
        if (tags := tiff_tags(stream)) is None:
            return False
    place = Content(name) if isinstance(name, Location) else place
    sides = side_files(place) if place else {}
    return not (_GEOTIFF_TAGS.isdisjoint(tags) and sides.keys() <= {".tif.aux.xml"})


@dataclass(frozen=True)
class _ImageFiles:
    files: Sequence[Location]
    pixels: Pixels

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return np.stack([self._row(file) for file in self.files[start:stop]])

    def _row(self, file: Location) -> NDArray[Any]:
        with (
            reading(file),
            open(file.url, "rb") if file.is_local else io.BytesIO(file.read_bytes()) as stream,
        ):
            return self.pixels.row_of(stream, file)


def open_image_files(files: Sequence[Location], root: Location, options: ReadOptions) -> Container:
    with reading(files[0]), Content(files[0]).open() as stream:
        pixels = Pixels.like(stream, files[0], options.resize)
    starts = range(0, len(files), _FILES_IN_A_PIECE)
    # A task then carries only the names that it needs.
    pieces = tuple(_ImageFiles(files[start : start + _FILES_IN_A_PIECE], pixels) for start in starts)
    rows = Joined(pieces, (*starts, len(files)), dtype=pixels.dtype.name)
    return _container(root, rows, "copy", [relative(file, root) for file in files], pixels)


@dataclass(frozen=True)
class _SpooledRows:
    spool: Spool
    order: Sequence[int]
    pixels: Pixels

    def read(self, start: int, stop: int) -> NDArray[Any]:
        places = self.order[start:stop]
        rows = np.empty((len(places), math.prod(self.pixels.shape)), self.pixels.dtype)
        with self.spool.open("rb") as stream:
            for place, row in zip(places, rows, strict=True):
                stream.seek(place * row.nbytes)
                stream.readinto(row.data)
        return rows


def _members(content: Content) -> Iterator[tuple[str, bytes]]:
    """The images of an archive in its own order, or the lone image. No member is written anywhere."""

    def is_wanted(name: str, size: int) -> bool:
        wanted = is_visible_image(name)
        if wanted and size > limits.IMAGE_BYTES:
            raise InputError(
                f"{name} in {content.file} claims {size:,} bytes, too many for an image. Remove it."
            )
        return wanted

    with reading(content.file, "an archive"):
        head = content.head()
        with content.open() as stream:
            if head.startswith(ZIP):
                with zipfile.ZipFile(stream) as archive:
                    for entry in archive.infolist():
                        if is_wanted(entry.filename, entry.file_size):
                            yield entry.filename, archive.read(entry)
            elif TAR.match(head):
                yield from _tar_members(stream, content.file, is_wanted)
            else:
                yield content.member or content.file.name, stream.read(limits.IMAGE_BYTES)


def _tar_members(stream: Any, file: Location, is_wanted: Any) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(fileobj=stream, mode="r|", tarinfo=_StrictHeader) as archive:
        while (entry := archive.next()) is not None:
            # It would keep every header.
            archive.members.clear()  # type: ignore[attr-defined]
            if entry.isdir() or not is_wanted(entry.name, entry.size):
                continue
            if not entry.isfile():
                raise InputError(
                    f"{entry.name} in {file} is a link, not a file. Unpack the archive, and give its folder."
                )
            yield entry.name.removeprefix("./"), archive.extractfile(entry).read()  # type: ignore[union-attr]
    # The checksum of a packed archive comes after its last member.
    while stream.read(1 << 20):
        pass


class _StrictHeader(tarfile.TarInfo):
    """tarfile takes a header that is cut short or damaged for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise ValueError(f"it has a bad or absent header ({error})") from None


def _pixels_like(stream: Any, name: Any, content: Content, path: str, options: ReadOptions) -> Pixels:
    """Unless the first image is more likely a raster, whose cells are the rows."""
    with reading(content.file):
        place = replace(content, member=path) if content.head().startswith(ZIP) else None
    is_map = is_raster(stream, name, place)
    if is_map and not options.wants_images:
        raise InputError(
            f"{name} is a raster. Unpack the archive to cluster its cells, or give --format images "
            "for a row for each file."
        )
    stream.seek(0)
    pixels = Pixels.like(stream, name, options.resize)
    if is_map and name is content.file and pixels.channels > 4 and not options.resize:
        raise InputError(
            f"{name} is one raster of {pixels.channels} bands. Leave out --format to cluster its cells, "
            f"or give --resize {pixels.height}x{pixels.width} to make it a single row."
        )
    return pixels


def open_images(content: Content, options: ReadOptions) -> Container:
    spool, pixels, paths = Spool(content.scratch), None, []
    with spool.open("wb") as writer:
        for path, data in _members(content):
            name = content.file if path == content.file.name else f"{path} in {content.file}"
            if pixels is None:
                pixels = _pixels_like(io.BytesIO(data), name, content, path, options)
            writer.write(pixels.row_of(io.BytesIO(data), name).data)
            paths.append(printable(path))
    if pixels is None:
        raise InputError(
            f"{content.file} is a tar archive or a zip without images. Unpack it, and give its folder."
        )
    # The order of the same files in a folder.
    order = sorted(range(len(paths)), key=lambda place: natural_order(paths[place]))
    rows = _SpooledRows(spool, order, pixels)
    return _container(content.file, rows, "copy here", [paths[place] for place in order], pixels)


def _labels(paths: Sequence[str]) -> list[str] | None:
    """The deepest folder in which the paths differ, as the cat of train/cat/images/1.png."""
    folders = {folder: folder.split("/")[::-1] for folder in {path.rpartition("/")[0] for path in paths}}
    for depth in range(max(map(len, folders.values()))):
        names = {folder: "".join(steps[depth : depth + 1]) for folder, steps in folders.items()}
        if len(set(names.values())) > 1:
            return [names[path.rpartition("/")[0]] for path in paths]
    return None


def _container(
    file: Location, rows: RowReader, access: Access, paths: Sequence[str], pixels: Pixels
) -> Container:
    shape = len(paths), math.prod(pixels.shape)
    variables = [
        Variable("pixels", RowCells(rows), shape, pixels.dtype, access, coordinates={0: "path"}),
        Variable.loaded("path", np.array(paths, object)),
    ]
    defaults = {"var": "pixels"}
    if labels := _labels(paths):
        variables.append(Variable.loaded("folder", np.array(labels, object)))
        defaults["label"] = "folder"
    container = Container(file, variables, defaults)
    container.image_shape = pixels.shape
    container.notes.details.append(f"images of {'x'.join(map(str, pixels.shape))}")
    return container
