"""The features of one category: which levels get their own, in what order, and under what names."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.maps.encoding import GAP_CODE
from pkm_dask.maps.profile import LevelCounts
from pkm_dask.readers.columns import listing
from pkm_dask.readers.levels import LEAST_HASH, code_of, level_name
from pkm_dask.readers.writer import class_name

MOST_LEVELS = 250
_GAP, _POOL = "(missing)", "(other)"
# pandas reads this word as a gap. So where a fit saw only one of the two, it stands for the other as well.
_NONE = code_of("None")


@dataclass(frozen=True)
class Category:
    names: list[str]
    """Of its features."""
    codes: Array
    places: Array
    """Every code, in rising order, and its place among the `names`."""
    n_pooled: int
    look_alikes: list[str]
    """A sentence for each kind, if it has any."""

    @classmethod
    def of(cls, found: LevelCounts, spellings: Sequence[str]) -> "Category":
        """Numbers come first, then words, then the gap. The order follows from the levels alone."""
        spelled = defaultdict(list)
        for text in spellings:
            spelled[GAP_CODE if math.isnan(code := code_of(text)) else code].append(text)
        codes = found.codes.tolist()
        names = [_name(code, spelled.get(code, ())) for code in codes]

        def rank(at: int) -> tuple[bool, bool, float, str]:
            return codes[at] == GAP_CODE, codes[at] == _NONE, min(codes[at], LEAST_HASH), names[at]

        ordered = np.array(sorted(range(len(codes)), key=rank))
        # A gap is never pooled, and a pool of one level would only hide its name.
        counts = np.where(found.codes == GAP_CODE, np.inf, found.counts)[ordered]
        n_own = len(codes) if len(codes) <= MOST_LEVELS + 1 else MOST_LEVELS
        own = ordered[np.sort(np.argsort(-counts, kind="stable")[:n_own])]
        places = np.full(len(codes), n_own)
        places[own] = np.arange(n_own)
        by_code = dict(zip(codes, places.tolist(), strict=True))
        for seen, twin in ((GAP_CODE, _NONE), (_NONE, GAP_CODE)):
            if seen in by_code:
                by_code.setdefault(twin, by_code[seen])
        return cls(
            [*(names[at] for at in own), *[_POOL] * (n_own < len(codes))],
            np.array(sorted(by_code)), np.array([by_code[code] for code in sorted(by_code)]),
            len(codes) - n_own,
            list(_look_alikes(found.name, [spelled.get(code, ()) for code in codes if code != GAP_CODE])),
        )  # fmt: skip


def _name(code: float, spellings: Sequence[str]) -> str:
    names = sorted({class_name(level_name(text)) for text in spellings})
    if code == GAP_CODE:
        # It may be North America after all.
        return names[0] if len(names) == 1 and names[0] else _GAP
    return max(names, key=len) if names else class_name(code + 0.0)


def _look_alikes(column: str, levels: Sequence[Sequence[str]]) -> Iterator[str]:
    def shown(groups: Sequence[Sequence[str]]) -> str:
        return listing((" and ".join(map(repr, group[:3])) for group in groups), 3)

    alike = defaultdict(list)
    for spellings in filter(None, levels):
        name = level_name(spellings[0])
        alike["".join(unicodedata.normalize("NFKC", name).split()).rstrip(".\0").casefold()].append(name)
    if apart := sorted(sorted(group) for group in alike.values() if group[1:]):
        yield (
            f"Column {column} has levels that differ only in case, blanks or the like: {shown(apart)}. They "
            "count as different, so spell them alike if they mean the same."
        )
    if joined := sorted(group for each in levels if (group := sorted(set(map(class_name, each))))[1:]):
        yield (
            f"Column {column} has levels that differ only in outer blanks or in zeros: {shown(joined)}. "
            "They count as the same."
        )
