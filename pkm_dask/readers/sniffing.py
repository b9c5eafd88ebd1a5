"""Tell the text formats that have no signature from a table, by a file's first bytes."""

import itertools
import json
import re

HEAD_BYTES = 1 << 16
_NUMBER = rb"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_VALUE = rb"(?>" + _NUMBER + rb"|[-+]?(?i:nan|inf))"
_VALUES = re.compile(rb"(?: " + _VALUE + rb")++")
_PAIRS = re.compile(
    rb"(?:" + _VALUE + rb"|[0-9]+(?:,[0-9]+)+)?(?:\s+qid:[0-9]+)?((?:\s+[0-9]+:" + _VALUE + rb")*+)\s*"
)
_COUNTS = re.compile(rb"([0-9]+) ([0-9]+) ?")
_TIME = re.compile(rb"[0-9]{1,2}:[0-5][0-9](?:\.[0-9]+)?")
_PADDED = re.compile(rb"(?:^|:)0[0-9]")
_BINARY_WORDS = re.compile(rb"([0-9]{1,12}) ([0-9]{1,6})\r?\n")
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


def is_json_document(head: bytes) -> bool:
    """Rather than a table whose first cell is a list or an object."""
    if not re.match(rb'\s*(?:\{\s*"|\[\s*[\[{"]|\[\s*-?[0-9][0-9.eE+-]*\s*,)', head):
        return False
    first, line_end, _ = head.decode(errors="replace").lstrip().partition("\n")
    try:
        rest = first[json.JSONDecoder().raw_decode(first)[1] :].strip()
    except json.JSONDecodeError as error:
        return not line_end or error.pos >= len(first.rstrip())
    except RecursionError:
        return True
    return rest[:1] in ("", "{", "[") or rest == ","


def _rises(pairs: list[bytes]) -> bool:
    return all(a < b for a, b in itertools.pairwise(float(pair.partition(b":")[0]) for pair in pairs))


def is_libsvm(head: bytes) -> bool:
    """Times and ratios look like its pairs, so where they could be those, the lines must fit more closely."""
    rows = [row for line in _lines(head) if (row := line.partition(b"#")[0]).strip()][:_MOST_LINES]
    found = [_PAIRS.fullmatch(row) for row in rows]
    fitting = [match[1].split() for match in found if match]
    pairs = [pair for row in fitting for pair in row]
    if not pairs or 2 * len(fitting) <= len(rows) or any(map(_PADDED.search, pairs)):
        return False
    has_header = not found[0] and b":" not in rows[0] and re.search(rb"[a-zA-Z]", rows[0])
    lengths = {len(row) for row in fitting if row}
    if has_header or (all(map(_TIME.fullmatch, pairs)) and (len(lengths) == 1 or max(lengths) <= 2)):
        return False
    values, is_tabbed = {pair.partition(b":")[2] for pair in pairs}, all(b"\t" in row for row in rows)
    if not all(map(bytes.isdigit, values)) or (len(lengths) > 1 and not is_tabbed):
        return True
    # A measurement with one ratio beside it is no class with one count.
    targets = {row.split()[0] for row in rows}
    are_classes = len(targets) <= max(10, len(rows) / 2) and not re.search(
        rb"\.[0-9]*[1-9]", b" ".join(targets)
    )
    if lengths == {1} and (is_tabbed or not (are_classes or values == {b"1"})):
        return False
    # The reader names a bad line, such as a last one that is cut.
    return sum(map(_rises, fitting)) + (not found[-1]) >= 0.9 * len(rows)


def is_binary_word2vec(head: bytes) -> bool:
    """A line of counts, then a token, a space and bytes that are no text."""
    if not (counts := _BINARY_WORDS.match(head)):
        return False
    token, _, rest = head[counts.end() :].partition(b" ")
    # Whatever follows the first line may be a token of a text file.
    first_line = rest[: 4 * int(counts[2])].partition(b"\n")[0]
    is_text = re.fullmatch(rb"[ -~\t\r]*", first_line) and len(first_line.split()) >= min(2, int(counts[2]))
    n_odd = len(re.findall(r"[\x00-\x08\x0e-\x1f\ufffd]", rest.decode(errors="replace")))
    return b"\n" not in token and not is_text and 8 * n_odd > len(rest)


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
