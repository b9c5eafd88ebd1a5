"""Open the files of one input, each with the reader for its format, and see that every flag has a use."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

from pkm_dask.engine.executor import Run, run_here
from pkm_dask.errors import InputError
from pkm_dask.readers.arrays.container import Container
from pkm_dask.readers.arrays.opening import OpenArray, open_array
from pkm_dask.readers.catalog import FORMATS, PARTICULAR_FLAGS, flag_name
from pkm_dask.readers.columns import listing
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import Listing, images_left_out, reading, relative
from pkm_dask.readers.folders.delta_log import DeltaFile
from pkm_dask.readers.formats import identify, names_member
from pkm_dask.readers.levels import without_auto
from pkm_dask.readers.options import ReadOptions, several
from pkm_dask.readers.outcome import Notes, Outcome
from pkm_dask.readers.selection import select_columns
from pkm_dask.store.dataset import Source
from pkm_dask.store.dataset_store import read_dataset
from pkm_dask.store.header import kind_of
from pkm_dask.store.location import Location

if TYPE_CHECKING:
    from pkm_dask.readers.tables.table import Table

# Where they have no use, these could not have changed a number, and scripts give them for any input.
_SPELLING = ("encoding", "separator", "decimal", "thousands", "header", "comment")
_MOST_KINDS = 8


def _refuse_renaming(options: ReadOptions, file: Location) -> None:
    """A model brings that of its own input, which this one need not be like."""
    if options.rename and not options.inherited:
        raise InputError(f"--rename is for the columns of a table, and {file} holds arrays. Leave it out.")


@dataclass(frozen=True)
class Opener:
    """It is small, so that a task can carry it."""

    source: Location
    root: Location
    options: ReadOptions
    scratch: str | None = None
    shared_flags: frozenset[str] = frozenset()
    """Those that some file of a mixed folder takes."""

    @classmethod
    def of(cls, source: str, found: Listing, options: ReadOptions, scratch: str | None) -> "Opener":
        kinds = list({file.url.rpartition(".")[2]: file for file in found.files}.values())
        is_mixed = len(kinds) > 1 and not found.are_images
        flags: set[str] = set()
        for file in kinds[:_MOST_KINDS] if is_mixed else ():
            # A file that cannot be told is reported when its rows are read.
            with suppress(InputError):
                flags.update(FORMATS[identify(file, options, scratch).format].flags)
        return cls(Location.of(source), found.root, options, scratch, frozenset(flags))

    def source_of(self, files: Sequence[Location], counts: Sequence[int]) -> Source:
        names = tuple(relative(file, self.root) for file in files)
        return Source(str(self.source), asdict(self.options), names, tuple(counts))

    def open_images(self, found: Listing, run: Run) -> OpenArray | None:
        """The files as one array with a row for each, unless they are something else."""
        if not found.are_images or self.options.format not in (None, "images"):
            return None
        from pkm_dask.readers.images.opening import is_raster, open_image_files

        if not self.options.wants_images:
            with reading(first := found.files[0]), Content(first).open() as stream:
                if is_raster(stream, first):
                    return None
        warnings = self._check_flags(self.options, FORMATS["images"].flags, self.source, "images")
        container = open_image_files(found.files, self.root, self.options)
        container.notes.warnings += warnings
        opened = open_array(container, self.options, run)
        assert isinstance(opened, OpenArray)
        return opened

    def open(self, file: Location, run: Run = run_here) -> "OpenArray | Table":
        content, options = identify(file, self.options, self.scratch), self.options
        if member := content.member:
            rest = tuple(var for var in several(options.var) if not names_member(var, member))
            options = replace(options, var=rest)
        if content.format == "zarr" and kind_of(file) is not None:
            return self._open_store(file, options, run)
        opened = self._open_content(content, options, run)
        notes = opened.outcome.notes if isinstance(opened, OpenArray) else opened.notes
        if content.n_images_beside > 1 and self.options.var is None:
            notes.warn(images_left_out(content.n_images_beside, file))
        return opened

    def _open_content(self, content: Content, options: ReadOptions, run: Run) -> "OpenArray | Table":
        row = FORMATS[content.format]
        warnings = self._check_flags(options, row.flags, content.file, row.name)
        if isinstance(content.file, DeltaFile):
            from pkm_dask.readers.tables.delta import open_delta_file

            opened = open_delta_file(content, content.file)
        else:
            opened = row.load_reader()(content if row.is_sequential else content.unpacked(), options)
        opened.notes.warnings += warnings
        if isinstance(opened, Container):
            _refuse_renaming(options, content.file)
            return open_array(opened, options, run)
        if options.rename and not (opened.has_names or options.inherited):
            opened.notes.warn(f"--rename has no effect on {content.file}, whose columns have no names.")
        return replace(opened.renamed(options.rename), chosen=several(options.var))

    def _open_store(self, file: Location, options: ReadOptions, run: Run) -> OpenArray:
        """The flags that it was ingested with may be given again."""
        dataset, origin = read_dataset(file)
        given = [flag for flag in PARTICULAR_FLAGS if getattr(options, flag) is not None]
        notes, before = (
            Notes(),
            ReadOptions.stored_in(dataset.source.read_options) if dataset.source else None,
        )
        if not (before and set(options.rename) <= set(before.rename)):
            _refuse_renaming(options, file)
        if before is None and given:
            # Version 0.1 did not record them.
            names = listing(map(flag_name, given))
            notes.warn(f"{file} has been ingested already, so {names} can no longer take effect.")
        elif before is not None:
            same = [flag for flag in given if getattr(options, flag) == getattr(before, flag)]
            notes.warnings += self._check_flags(options, [*same, "var"], file, "an ingested store")
            if "var" not in same:
                options = replace(options, columns=(*options.columns, *several(options.var)))
            if without_auto(options.categorical)[0] and not without_auto(before.categorical)[0]:
                notes.warn(
                    f"{file} was ingested without --categorical auto, so it lacks any columns of text that "
                    "were left out then. To cluster those, ingest the input again with that flag."
                )
        return OpenArray(
            select_columns(Outcome(dataset, origin, notes), options, file, run), "in place", dataset
        )

    def _check_flags(
        self, options: ReadOptions, taken: Collection[str], file: Location, kind: str
    ) -> list[str]:
        """Refuses a flag that cannot take effect, or returns a warning if it is harmless."""
        warnings = []
        for flag in PARTICULAR_FLAGS:
            value = getattr(options, flag)
            is_so_anyway = (flag, value) in (("skip_rows", 0), ("feature_dim", "1"), ("feature_dim", "-1"))
            if value is None or is_so_anyway or flag in taken or flag in self.shared_flags:
                continue
            name = "--no-header" if value is False else flag_name(flag)
            if flag not in _SPELLING or (kind in FORMATS and not FORMATS[kind].is_lenient):
                raise InputError(f"{name} does not apply to {file}, which is read as {kind}. Leave it out.")
            warnings.append(f"{name} has no effect on an input that is read as {kind}.")
        return warnings
