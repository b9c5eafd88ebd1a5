"""What a name in a folder or an archive says: data, an image, a note, or the leftover of a program."""

import re
from collections.abc import Collection, Sequence

from pkm_dask.readers.catalog import IMAGE_SUFFIXES
from pkm_dask.readers.folders.companions import without_companions

# Hidden files, the markers of Spark and Hadoop, and the lock files of office programs.
_HIDDEN = (".", "_", "~$")
_NOTE = re.compile(
    r"readme(\.\w+)?|licen[cs]e(\.(txt|rst|rtf|docx?))?|thumbs\.db|desktop\.ini|(md5|sha\d+)sums(\.txt)?"
    r"|.*(_\$folder\$|:zone\.identifier)"
    r"|.*\.(md|pdf|html?|json|ya?ml|log|names|png|jpe?g|py|ipynb|sh|md5|sha256|crc|lock)",
    re.IGNORECASE,
)
_LEFTOVER = re.compile(
    r"#.*#|.*~"
    r"|.*\.(te?mp|ba?k|bkp|backup|old|orig|save|sw[op]|part|partial|filepart|(cr|op)?download|aria2|!ut|!qb"
    r"|in-?progress|incomplete|pending|uploading|gstmp|_copying_)"
    # With a number, a date or a random tail, but without a suffix after it.
    r"|.*\.(tmp|bak|inprogress)([-_0-9][\w-]*|\.(?=.*\d)[\w-]{5,}|\.\d+)"
    # The AWS command downloads to eight hexadecimal digits. Digits alone may be a date.
    r"|.*\.[a-z]+\.(?!\d+$)[0-9a-f]{8}",
    re.IGNORECASE,
)
_INNER_MARK = re.compile(r"\.(tmp|bak|backup|partial)(?=\.\w+(\.\w+)?$)", re.IGNORECASE)
SPARK_JSON = re.compile(r"part-.*\.json(\.(gz|bz2|zstd?))?")


def is_hidden(name: str) -> bool:
    return name.startswith(_HIDDEN) and name not in (".", "..")


def is_partition(folder: str) -> bool:
    return "=" in folder[1:] and not folder.startswith(".")


def is_leftover(name: str) -> bool:
    """Whether it is a backup, or is still being written."""
    return bool(_LEFTOVER.fullmatch(name))


def without_leftovers(paths: Collection[str]) -> list[str]:
    """x.tmp.nc may hold temperatures, so it is a leftover only beside x.nc."""
    present = set(paths)
    return [
        path
        for path in paths
        if not is_leftover(path.rpartition("/")[2])
        and ((twin := _INNER_MARK.sub("", path)) == path or twin not in present)
    ]


def is_visible_folder(name: str) -> bool:
    """A partition's value may be any text."""
    return is_partition(name) or not (is_hidden(name) or is_leftover(name))


def is_visible_data(path: str) -> bool:
    *folders, name = path.split("/")
    return not (is_hidden(name) or _NOTE.fullmatch(name)) and all(map(is_visible_folder, folders))


def is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def is_visible_image(path: str) -> bool:
    *folders, name = path.split("/")
    return is_image(name) and not is_hidden(name) and all(map(is_visible_folder, folders))


def images_and_others(paths: Sequence[str]) -> tuple[list[str], list[str]]:
    """The paths are those within a folder or an archive."""
    others = [path for path in paths if not is_image(path) and is_visible_data(path)]
    return list(filter(is_visible_image, paths)), without_companions(others)
