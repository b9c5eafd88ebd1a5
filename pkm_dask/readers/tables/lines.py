"""Text in any encoding and with any line ends, as UTF-8 blocks of whole lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from pkm_dask.errors import InputError
from pkm_dask.readers import limits
from pkm_dask.readers.content import Content
from pkm_dask.readers.files import reading
from pkm_dask.readers.options import ReadOptions
from pkm_dask.readers.outcome import Notes

BLOCK_BYTES = 4 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NON_LATIN = ["cp1251", "koi8_r", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


class Block(NamedTuple):
    data: bytes
    """It ends with a line feed, and holds no carriage return."""
    first_line: int
    n_lines: int

    @classmethod
    def of(cls, data: bytes, first_line: int) -> "Block":
        return cls(data, first_line, count_byte(data, "\n"))

    def lines(self) -> list[str]:
        return self.data.decode().split("\n")[:-1]

    def cut(self, position: int) -> "tuple[Block, Block]":
        before = Block.of(self.data[:position], self.first_line)
        return before, Block.of(self.data[position:], self.first_line + before.n_lines)

    def start_of(self, line: int) -> int:
        """The position at which a line of the file starts."""
        if line <= self.first_line:
            return 0
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))
        return int(ends[min(line - self.first_line, self.n_lines) - 1]) + 1

    def joined(self, following: "Block") -> "Block":
        return Block(self.data + following.data, self.first_line, self.n_lines + following.n_lines)


Blocks = Generator[Block, None, None]


def count_byte(data: bytes, character: str) -> int:
    """Several times faster than ``bytes.count``, and it releases the GIL."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


class TextFile:
    def __init__(
        self, content: Content, options: ReadOptions, notes: Notes, *, always_ends_lines: bool = False
    ) -> None:
        """`always_ends_lines` is for a format that programs write, where an open last line is suspect."""
        self.file = content.file
        self._always_ends_lines = always_ends_lines
        self._content = content
        self._notes = notes
        self._is_guess = options.encoding is None
        with reading(self.file, "text"):
            head = content.head()
        self._encoding = self._named(options.encoding, head) if options.encoding else self._detect(head)
        if self._encoding != "utf-8":
            notes.details.append(self._encoding)

    @staticmethod
    def _named(encoding: str, head: bytes) -> str:
        try:
            "".encode(encoding)
        except LookupError:
            raise InputError(
                f"--encoding {encoding}: no such encoding. Try utf-8, utf-16 or cp1252."
            ) from None
        return "utf-8" if head.startswith(codecs.BOM_UTF8) else codecs.lookup(encoding).name

    def _detect(self, head: bytes) -> str:
        for mark, encoding in _BYTE_ORDER_MARKS.items():
            if head.startswith(mark):
                return encoding
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
            return "utf-16-le" if odd > even else "utf-16-be"
        # Hive parts its cells with U+0001.
        if len(re.findall(rb"[\x00\x02-\x08\x0e-\x19]", head)) > 2 + len(head) / 20:
            raise InputError(
                f"{self.file} is not text, nor in a format that pkm-dask knows. It may be damaged; "
                "otherwise give --format or --encoding."
            )
        text = head.decode("utf-8", "surrogateescape")
        invalid = len(re.findall("[\udc80-\udcff]", text))
        runs = re.findall(rb"[\x80-\xff]+", head)
        # Latin scripts have an accent here and there; others have whole words outside ASCII.
        if (
            invalid > 3
            and sum(map(len, runs)) > max(2 * len(runs), invalid - 1)
            and 5 * invalid > sum(map(len, runs))
        ):
            import charset_normalizer

            words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", head[: head.rfind(b"\n")]))
            if best := charset_normalizer.from_bytes(words, cp_isolation=_NON_LATIN).best():
                self._warn_of_guess(best.encoding)
                return best.encoding
        return "utf-8"

    def _warn_of_guess(self, encoding: str) -> None:
        self._notes.warn(
            f"{self.file} is not UTF-8, and {encoding} was assumed. If names look wrong, give --encoding."
        )

    def _pieces(self) -> Iterator[bytes]:
        """UTF-8, not yet checked if the file claims to be that."""
        is_lenient = self._is_guess and not self._encoding.startswith("utf")
        decoder = codecs.getincrementaldecoder(self._encoding)("replace" if is_lenient else "strict")
        kind = f"{self._encoding} text"
        with reading(self.file, kind), closing(self._content.pieces(BLOCK_BYTES, kind)) as pieces:
            for piece in pieces:
                yield piece if self._encoding == "utf-8" else decoder.decode(piece).encode()
            decoder.decode(b"", final=True)

    def blocks(self) -> Blocks:
        line, rest = 1, b""
        for piece in self._pieces():
            # A carriage return at the very end may be half of a line end.
            end = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if len(rest) + (0 if end else len(piece)) > limits.LINE_BYTES:
                raise InputError(
                    f"{self.file}, line {line} is longer than the limit of {limits.LINE_BYTES >> 20} MiB. "
                    "Check that the file is a table with one sample a line."
                )
            if not end:
                rest += piece
                continue
            block = self._block(b"".join((rest, memoryview(piece)[:end])), line)
            line, rest = line + block.n_lines, piece[end:]
            yield block
        # DOS ends a file with Ctrl-Z.
        rest = rest.removesuffix(b"\x1a")
        is_open = bool(rest.strip()) and not rest.endswith(b"\r")
        self._notes.ends_inside_line = None if self._always_ends_lines else is_open
        if rest:
            if self._always_ends_lines and is_open:
                self._notes.warn(
                    f"The last line of {self.file} has no line end. Check that it was not cut short."
                )
            yield self._block(rest + b"\n", line)

    def _block(self, data: bytes, first_line: int) -> Block:
        if b"\r" in data:
            is_all_crlf = count_byte(data, "\r") == count_byte(data, "\n") == data.count(b"\r\n")
            data = (
                data.replace(b"\r", b"")
                if is_all_crlf
                else data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            )
        if not data.isascii():
            # Files that were joined have a byte-order mark in the middle too.
            data = self._checked(data.replace(codecs.BOM_UTF8, b""), first_line)
        return Block.of(data, first_line)

    def _checked(self, data: bytes, first_line: int) -> bytes:
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if not self._is_guess:
                line = first_line + data.count(b"\n", 0, error.start)
                raise InputError(f"{self.file}, line {line} is not UTF-8. Give another --encoding.") from None
            self._warn_of_guess("cp1252")
            return data.decode("utf-8", "surrogateescape").translate(_AS_WINDOWS_1252).encode()
        return data
