"""The levels of a category. Each has a code that follows from its text alone, so that blocks need not agree.

A number is its own code, as are true (1) and false (0). Any other text has a hash, and a gap has NaN.
"""

import hashlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from pkm_dask.readers import limits

AUTO = "auto"
# Not 3.10, which is another version or diagnosis than 3.1.
_NUMERAL = re.compile(r"-?[0-9]{1,15}(\.0+|\.[0-9]*[1-9])?(e[-+][0-9]{1,2})?")
# Unlike "none" or a dash, these hardly ever name a level.
_GAPS = frozenset({"", "?", "\\n", "na", "n/a", "n.a.", "nan", "null", "<na>", "(null)", "#n/a", "#na"})
_TRUTHS = {"False": 0.0, "True": 1.0}
_HASH_BITS = 52
LEAST_HASH = 2.0**_HASH_BITS
_MOST_CHARACTERS, _SAMPLE_SPELLINGS = 1 << 24, 2000


def without_auto(items: Iterable[str]) -> tuple[bool, list[str]]:
    """Whether a flag's values have the word auto, and the others. Commas may part them."""
    is_auto, others = False, []
    for item in items:
        parts = [part for part in item.split(",") if part.strip() != AUTO]
        is_auto |= len(parts) <= item.count(",")
        others += [",".join(parts)] if parts else []
    return is_auto, others


def level_name(spelling: str) -> str:
    return unicodedata.normalize("NFC", spelling.strip())


@lru_cache(maxsize=1 << 14)
def code_of(spelling: str) -> float:
    """Stores hold these codes, so they must never change."""
    name = level_name(spelling)
    if name.lower() in _GAPS:
        return math.nan
    if name in _TRUTHS or _NUMERAL.fullmatch(name):
        return _TRUTHS[name] if name in _TRUTHS else float(name)
    digest = hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest()
    # float64 holds it exactly, and it is larger than any numeral.
    return LEAST_HASH + (int.from_bytes(digest, "little") >> (64 - _HASH_BITS))


@dataclass
class Levels:
    """The distinct cells of a column, as far as it has been read."""

    spellings: set[str] = field(default_factory=set)
    n_filled: int = 0
    is_full: bool = False
    """Whether they outgrew the limit. Only a sample of them is then kept."""
    _n_characters: int = 0

    def add(self, spellings: Iterable[str], n_filled: int, is_full: bool = False) -> None:
        if self.is_full:
            return
        new = set(spellings) - self.spellings
        self.spellings |= new
        self.n_filled += n_filled
        self._n_characters += sum(map(len, new))
        if is_full or len(self.spellings) > limits.LEVELS or self._n_characters > _MOST_CHARACTERS:
            self.spellings, self.is_full = set(self.sample()), True

    def sample(self) -> Sequence[str]:
        ordered = sorted(self.spellings)
        return ordered[:: -(-len(ordered) // _SAMPLE_SPELLINGS) or 1]

    def parts(self) -> tuple[list[str], int, bool]:
        """The arguments of `add`, which JSON can hold."""
        return list(self.spellings), self.n_filled, self.is_full
