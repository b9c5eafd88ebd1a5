"""What the parts of one LIBSVM table must agree on. None states its width, or whether it counts from 0."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from pkm_dask.engine.executor import Run
from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.files import Listing, reading, size_of
from pkm_dask.readers.formats import identify
from pkm_dask.readers.inputs import Opener
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Notes
from pkm_dask.readers.parts import map_files
from pkm_dask.readers.tables.lines import TextFile
from pkm_dask.store.location import Location


@dataclass(frozen=True)
class PartOptions(ReadOptions):
    """With what holds for all the parts together."""

    indices: tuple[int, int] = (1, -1)
    """The first, which is 0 or 1, and the last, or -1 if there is none."""
    has_classes: bool = True


def _scan(opener: Opener, file: Location) -> tuple[int, int, bool]:
    """Indices rise along a line, so its ends are enough. A bad line is left for the reader to name."""
    first, last, targets = 1, -1, set[bytes]()
    text = TextFile(identify(file, opener.options, opener.scratch), opener.options, Notes())
    for block in text.blocks():
        for line in block.data.split(b"\n"):
            row = line.partition(b"#")[0]
            if not (words := row.split(None, 3)[:3]):
                continue
            if len(targets) <= limits.CLASSES:
                targets.add(words[0])
            for word in (*words, row.rsplit(None, 1)[-1]):
                index, colon, _ = word.partition(b":")
                if colon and index.isdigit() and len(index) < 20:
                    first, last = min(first, int(index)), max(last, int(index))
    limits.check_array_columns(file, last)
    with suppress(ValueError):
        return first, last, len(targets) <= limits.CLASSES and all(float(each) % 1 == 0 for each in targets)
    return first, last, False


def _are_libsvm(opener: Opener, found: Listing) -> bool:
    """By the first that is not empty. A fault is left for its reader to name."""
    with suppress(InputError), reading(found.root):
        leader = next(filter(size_of, found.files), found.files[0])
        return identify(leader, opener.options, opener.scratch).format == "libsvm"
    return False


def for_parts(opener: Opener, found: Listing, run: Run) -> Opener:
    """If the files are LIBSVM, an opener that gives them all the same features."""
    if len(found.files) < 2 or not _are_libsvm(opener, found):
        return opener
    # A part whose rows are all zeros shows no sign of its format.
    opener = replace(opener, options=replace(opener.options, format="libsvm"))
    firsts, lasts, classes = zip(
        *map_files("scan-files", partial(_scan, opener), found.files, run), strict=True
    )
    options = replace(PartOptions(**vars(opener.options)), has_classes=all(classes))
    return replace(opener, options=replace(options, indices=(min(firsts), max(lasts))))
