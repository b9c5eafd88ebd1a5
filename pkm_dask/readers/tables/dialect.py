"""How a line of text splits into cells, and which separator a file uses."""

import csv
import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.tables.lines import Block, count_byte
from pkm_dask.readers.tables.numbers import MISSING_MARKS, is_number, is_word
from pkm_dask.readers.tables.records import PADDING, Record, take_sample, usual_width
from pkm_dask.readers.tables.vector_text import vector_length
from pkm_dask.store.location import Location

BLANKS = " "
"""As a separator: any run of spaces and tabs."""
NO_SEPARATOR = "\x1f"
SEPARATOR_NAMES = {
    "\t": "tab",
    ";": "semicolon",
    "|": "pipe",
    ",": "comma",
    BLANKS: "space",
    NO_SEPARATOR: "none",
}
_COMMENT_STARTS = ("#", "%", "//", ";;;", "```")

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


@dataclass(frozen=True)
class Dialect:
    file: Location
    separator: str
    quote: str = '"'
    escape: str | None = None
    comments: tuple[str, ...] = _COMMENT_STARTS
    tagged_width: int | None = None
    """Set if the first column is text, where "#7" or "#ff0000" may start a row of this many cells."""

    def split(self, lines: Iterable[str], first_line: int, comments: list[Record]) -> Iterator[Record]:
        """The records in the lines, blank ones included. Comment lines are added to `comments`."""
        numbered = enumerate(lines, first_line)
        for number, line in numbered:
            if line.lstrip(" ").startswith(self.comments) and self._is_comment(line):
                text = line.strip()
                names = text if text[1:2] == self.separator != BLANKS else text.lstrip("#/").lstrip(" ")
                comments.append(Record(number, self._cells(names)))
            elif self.quote in line:
                yield Record(number, self._quoted_cells(line, (more for _, more in numbered), number))
            else:
                yield Record(number, self._cells(line))

    def _cells(self, line: str) -> list[str]:
        if self.quote in line:
            return [cell.strip(PADDING) for cell in next(self._reader([line]))]
        if self.separator == BLANKS:
            return re.split("[ \t]+", line.strip())
        return [cell.strip(PADDING) for cell in line.split(self.separator)]

    def _reader(self, lines: Iterable[str], *, strict: bool = False) -> Iterator[list[str]]:
        if self.separator == BLANKS:
            lines = (line.strip().replace("\t", " ") for line in lines)
        return csv.reader(
            (line + "\n" for line in lines),
            delimiter=self.separator,
            quotechar=self.quote,
            escapechar=self.escape,
            skipinitialspace=True,
            strict=strict,
        )

    def _quoted_cells(self, line: str, following: Iterator[str], number: int) -> list[str]:
        used: list[str] = []

        def lines() -> Iterator[str]:
            for text in itertools.chain([line], following, [""]):
                used.append(text)
                yield text

        try:
            cells = next(self._reader(lines()))
            # A stray quote would swallow the rows up to the next one, so a cell of many lines must be exact.
            if len(used) > 1:
                next(self._reader(used, strict=True))
        except csv.Error:
            raise self.unclosed_quote(number) from None
        return [cell.strip(PADDING) for cell in cells]

    def unclosed_quote(self, line: int) -> InputError:
        return InputError(f"{self.file}, line {line} opens a quote that is not closed. Close or remove it.")

    def _is_comment(self, line: str) -> bool:
        cells = self._cells(line)
        if cells[0] and cells[0] in MISSING_MARKS:
            return False
        if len(cells) == self.tagged_width and re.fullmatch(r"[^\w\s]+", cells[0]):
            # A vocabulary has the marks themselves as words.
            return not all(map(is_number, cells[1:]))
        is_tag = cells[0] != "" and not re.match(r"\W+(\s|$)", cells[0])
        return not (is_tag and len(cells) == self.tagged_width and any(map(is_number, cells[1:])))

    def whole_records(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Move the ends of blocks out of quoted cells."""
        quote, separator = re.escape(self.quote), re.escape(self.separator)
        escaped = r"|\\." if self.escape else ""
        inside = rf"(?:[^{quote}{re.escape(self.escape or '')}]++|{quote}{quote}{escaped})*+"
        at_start = rf"(?:(?<![^{separator}\n])|(?<=[{separator}] ))"
        closed = re.compile(
            rf"(?:[^{quote}]++|{at_start}{quote}{inside}{quote}|(?!{at_start}){quote})*+".encode(), re.DOTALL
        )
        rest: Block | None = None
        for block in blocks:
            block, rest = rest.joined(block) if rest else block, None
            if self.quote.encode() in block.data and (self.escape or count_byte(block.data, self.quote) % 2):
                end = len(block.data)
                while (match := closed.match(block.data, 0, end)) and match.end() < end:
                    end = block.data.rfind(b"\n", 0, match.end()) + 1
                if end < len(block.data):
                    block, rest = block.cut(end)
                    if len(rest.data) > limits.LINE_BYTES:
                        raise self.unclosed_quote(rest.first_line)
            if block.data:
                yield block
        if rest:
            yield rest


def _named_separator(name: str) -> str:
    by_name = {word: character for character, word in SEPARATOR_NAMES.items()}
    separator = {**by_name, "\\t": "\t", "whitespace": BLANKS}.get(name.lower(), name)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise InputError(f"--separator {name}: give one ASCII character, or tab, space or none.")
    return separator


@dataclass(frozen=True)
class _Trial:
    """The first lines as one dialect splits them."""

    dialect: Dialect
    records: list[Record]
    width: int
    rows: list[Record]
    """The records from the first that looks like data."""

    @classmethod
    def of(cls, dialect: Dialect, lines: Sequence[str], first_line: int) -> "_Trial | None":
        try:
            records = take_sample(itertools.islice(dialect.split(lines, first_line, []), 400))
        except InputError:
            return None
        if not records:
            return None
        width = usual_width(records)
        rows = itertools.dropwhile(lambda row: len(row.cells) != width or not row.has_number, records)
        return cls(dialect, records, width, list(rows))

    @cached_property
    def n_fitting(self) -> int:
        return sum(len(row.cells) >= self.width >= row.extent and row.has_number for row in self.rows)

    @property
    def regularity(self) -> float:
        return self.n_fitting / max(1, len(self.rows))

    def misses_rows_of(self, other: "_Trial") -> bool:
        """Whether it fits a few last lines by chance, and would pass over the table as titles."""
        missed = len(self.above) - len(other.above)
        return other.regularity >= 0.8 and missed >= max(1, len(self.rows)) and not self.has_header

    @property
    def has_header(self) -> bool:
        return any(len(record.filled) == self.width for record in self.above)

    @property
    def above(self) -> list[Record]:
        return self.records[: len(self.records) - len(self.rows)]

    def merit(self) -> tuple[bool, bool, bool, float]:
        is_regular = self.regularity >= 0.8
        return (
            bool(self.rows),
            is_regular,
            is_regular and self.has_header,
            1 if is_regular else self.regularity,
        )


def _before_open_quote(lines: Sequence[str]) -> Sequence[str]:
    """A file that is cut inside a quoted cell would spoil the trial of its true separator, and no other."""
    is_open = list(itertools.accumulate((line.count('"') % 2 for line in lines[:400]), operator.xor))
    if len(lines) > len(is_open) or not any(is_open[-1:]):
        return lines
    end = max((at + 1 for at, state in enumerate(is_open) if not state), default=0)
    return lines[:end] if any('"' in line for line in lines[:end]) else lines


def detect_dialect(file: Location, lines: Sequence[str], first_line: int, options: ReadOptions) -> Dialect:
    base, lines = Dialect(file, ",", comments=()), _before_open_quote(lines)
    if options.comment not in (None, "", "none"):
        base = replace(base, comments=(str(options.comment),))
    elif options.comment is None:
        # Rows that start with a tag are not yet told from comments, so keep those that may be data.
        plain = [line for line in lines[:400] if not line.lstrip(" ").startswith(_COMMENT_STARTS)]
        if any(re.search(r"(^|[,;|\s])[-+\"]?[0-9.]", line) for line in plain[1:]):
            base = replace(base, comments=_COMMENT_STARTS)
    if options.separator is not None:
        dialect = replace(base, separator=_named_separator(options.separator))
    else:
        dialect = _best_separator(base, lines, first_line, options)
    trial = _Trial.of(dialect, lines, first_line)
    if any('\\"' in line for line in lines[:400]):
        escaped = _Trial.of(replace(dialect, escape="\\"), lines, first_line)
        if escaped and (trial is None or escaped.n_fitting > trial.n_fitting):
            trial, dialect = escaped, escaped.dialect
    if options.comment is not None:
        return dialect
    starts = _COMMENT_STARTS if dialect.separator != ";" else tuple(set(_COMMENT_STARTS) - {";;;"})
    starts_with_text = trial and 2 * sum(is_word(row.cells[0]) for row in trial.rows) > len(trial.rows)
    return replace(dialect, comments=starts, tagged_width=trial.width if trial and starts_with_text else None)


def _best_separator(base: Dialect, lines: Sequence[str], first_line: int, options: ReadOptions) -> Dialect:
    """The first, from tab to comma, that splits rows evenly and gives numbers. Then blanks, then none."""
    if lines[1:] and all(line[:1] in ("[", "(") and vector_length(line.strip()) for line in lines[1:4]):
        return replace(base, separator=NO_SEPARATOR)
    trials: dict[str, _Trial] = {}
    for separator in ("\x01", "\t", ";", "|", ",", BLANKS):
        comments = tuple(start for start in base.comments if not start.startswith(separator))
        if any(separator in line or (separator == BLANKS and "\t" in line) for line in lines[:400]):
            trial = _Trial.of(replace(base, separator=separator, comments=comments), lines, first_line)
            if trial and trial.width > 1:
                trials[separator] = trial
    rivals = list(trials.values())
    trials = {key: trial for key, trial in trials.items() if not any(map(trial.misses_rows_of, rivals))}
    blanks = trials.pop(BLANKS, None)
    best = max(trials.values(), key=_Trial.merit, default=None)
    if blanks and blanks.rows and (best is None or _blanks_are_better(blanks, best)):
        best = blanks
    if best is None:
        # A quote that is not closed spoils every trial; the reader names its line.
        present = [mark for mark in "\t;," if all(mark in line for line in lines[1:5] if line)]
        is_spoilt = present and _Trial.of(replace(base, separator=present[0]), lines, first_line) is None
        return replace(base, separator=present[0] if is_spoilt else NO_SEPARATOR)
    if best.dialect.separator in (",", BLANKS) and _may_be_one_column(best, lines, first_line):
        if options.decimal in (",", "comma") or options.thousands in (",", "comma", " ", "space"):
            return replace(base, separator=NO_SEPARATOR)
        _refuse_if_ambiguous(best, lines, first_line)
    return best.dialect


def _blanks_are_better(blanks: _Trial, other: _Trial) -> bool:
    if not other.rows:
        return blanks.regularity >= 0.8
    if other.regularity < 0.5 and blanks.regularity == 1 and len(blanks.above) <= len(other.above):
        return True
    cells = [cell for row in blanks.rows for cell in row.cells]
    if other.dialect.separator == "\t":
        # Tabs and spaces are mixed if a cell between tabs holds several numbers.
        pieces = [
            cell.split() for row in other.rows for cell in row.cells if " " in cell and not is_number(cell)
        ]
        is_mixed = any(all(map(is_number, piece)) for piece in pieces)
        has_numbers_only = all(map(is_number, cells))
        return blanks.regularity == 1 and (is_mixed or (has_numbers_only and other.regularity < 1))
    holders = [cell for cell in cells if other.dialect.separator in cell]
    if holders and all("://" in cell for cell in holders) and not other.has_header:
        return blanks.regularity == 1 and sum(map(is_number, cells)) > sum(
            is_number(cell) for row in other.rows for cell in row.cells
        )
    pieces = [cell.split(other.dialect.separator) for cell in holders if not is_number(cell)]
    # The other separator is inside numbers in "1,5 2,5", but ends a word in "Main St,5".
    is_inside_numbers = len(pieces) < len(holders) and not any(any(map(is_number, cell)) for cell in pieces)
    return blanks.regularity >= 0.8 and is_inside_numbers and not other.has_header


def _may_be_one_column(trial: _Trial, lines: Sequence[str], first_line: int) -> bool:
    return bool(trial.rows) and all(is_number(lines[row.line - first_line].strip()) for row in trial.rows)


def _refuse_if_ambiguous(trial: _Trial, lines: Sequence[str], first_line: int) -> None:
    """Lines like 1,5 are two columns, unless a lone name above or a leading zero suggests one."""
    above = trial.above[-1] if trial.above else None
    if above and len(above.cells) == trial.width:
        return
    has_lone_name = above is not None and len(above.cells) == 1 and above.line + 1 == trial.rows[0].line
    if has_lone_name or any(re.match("0[0-9]", row.cells[-1]) for row in trial.rows):
        line = trial.rows[0].line
        raise InputError(
            f"{trial.dialect.file}, line {line}: {lines[line - first_line].strip()!r} is ambiguous. Give "
            f"--separator none if it is one number, or --separator "
            f"{SEPARATOR_NAMES[trial.dialect.separator]} if it is {trial.width} columns."
        )
