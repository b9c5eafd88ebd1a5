"""Tell the text formats that have no signature from a table, by a file's first bytes."""

import json
import re

HEAD_BYTES = 1 << 16
_NUMBER = rb"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_VALUE = rb"(?>" + _NUMBER + rb"|[-+]?(?i:nan|inf))"
_VALUES = re.compile(rb"(?: " + _VALUE + rb")++")
_PAIRS = re.compile(rb"(?:[-+0-9.,eE]++)?(?:\s+qid:[0-9]+)?((?:\s+[0-9]+:\S+)*+)\s*")
_COUNTS = re.compile(rb"([0-9]+) ([0-9]+) ?")
_TIME_OF_DAY = re.compile(rb"[0-2]?[0-9]:[0-5][0-9]")
_MOST_LINES = 50
_LEAST_GLOVE_WIDTH = 3


def _lines(head: bytes) -> list[bytes]:
    """The first that are filled and whole. A lone line that is too long loses its last cell."""
    lines = head.splitlines()
    if len(head) >= HEAD_BYTES - 3:
        lines = lines[:-1] or [head.rpartition(b" ")[0]]
    return [line for line in lines[: 20 * _MOST_LINES] if line.strip()]


def is_json_lines(head: bytes) -> bool:
    """One line alone is more likely a JSON document."""
    first, _, rest = head.lstrip().partition(b"\n")
    if first[:1] not in (b"{", b"[") or rest.lstrip()[:1] != first[:1]:
        return False
    try:
        json.loads(first)
    except (ValueError, RecursionError):
        return False
    return True


def is_libsvm(head: bytes) -> bool:
    rows = [row for line in _lines(head) if (row := line.partition(b"#")[0]).strip()][:_MOST_LINES]
    found = [_PAIRS.fullmatch(row) for row in rows]
    pairs = [match[1].split() for match in found if match]
    if not any(pairs) or 2 * len(pairs) <= len(rows):
        return False
    are_times = all(_TIME_OF_DAY.fullmatch(pair) for row in pairs for pair in row)
    return not are_times


def word_counts(line: bytes) -> tuple[int, int] | None:
    """The words and the dimensions that word2vec states on its first line."""
    counts = _COUNTS.fullmatch(line)
    return (int(counts[1]), int(counts[2])) if counts and len(line) < 40 else None


def is_word_vectors(head: bytes) -> bool:
    """Every line is a token and then numbers, with one space between them."""
    lines = [line.rstrip(b" ") for line in _lines(head)[:_MOST_LINES]]
    counts = word_counts(lines[0]) if lines else None
    rows = lines[1:] if counts else lines
    if not rows:
        return False
    width = counts[1] if counts else rows[0].count(b" ")
    tokens = [row.partition(b" ")[0] for row in rows]
    # The reader names a bad line, unless it is the first or there are many.
    fit = [
        row.count(b" ") == width and bool(_VALUES.fullmatch(row, len(token)))
        for row, token in zip(rows, tokens, strict=True)
    ]
    if width < (2 if counts else _LEAST_GLOVE_WIDTH) or not fit[0] or 2 * sum(fit) < len(fit):
        return False
    n_numbers = sum(bool(re.fullmatch(rb"[-+0-9.,eE]*[0-9][-+0-9.,eE]*", token)) for token in tokens)
    if n_numbers == len(tokens) or (not counts and 2 * n_numbers > len(tokens)):
        # The nodes of a graph are numbers, but so is a first feature.
        are_nodes = all(token.isdigit() for token in tokens) and len(set(tokens)) == len(tokens)
        return bool(counts) and are_nodes and any(b"." in row.rpartition(b" ")[2] for row in rows)
    return bool(counts) or not _is_table(tokens, rows)


def _is_table(tokens: list[bytes], rows: list[bytes]) -> bool:
    """Signs of a space-separated table that has a column of text first."""
    n_quoted = sum(len(token) > 2 and token[0] == token[-1] == ord('"') for token in tokens)
    n_joined = sum(bool(re.search(rb".[,;|\t][-+]?[0-9.]", token)) for token in tokens)
    # Its header may be years or wavelengths.
    has_header = not re.search(rb"[.eE]", rows[0][len(tokens[0]) :])
    return 2 * max(n_quoted, n_joined) > len(tokens) or has_header or b"" in tokens
