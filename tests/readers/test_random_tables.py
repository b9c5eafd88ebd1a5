"""Random tables in random dialects come back as the same numbers."""

import csv
import gzip
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pkm_dask.readers.tables import lines

NUMBERS = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(10**7), 10**7).map(float),
    st.integers(-(10**9), 10**9).map(lambda number: number / 1000),
)
TEXTS = st.text('ab é,;|"\t\n#7', max_size=8).map(lambda text: f"w{text}w")


def spell(value, style, decimal):
    if style == "exponent":
        text = f"{value:.17e}"
    else:
        text = (f"{value:,}" if style == "grouped" else repr(value)).removesuffix(".0")
    return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text


@st.composite
def saved_tables(draw):
    width = draw(st.integers(2, 6))
    # The first row shows the decimal mark, without which 1,234 would rightly be refused.
    rows = [[0.5, 1234567.25, *[0.25] * (width - 2)]] * 3
    rows += draw(st.lists(st.lists(NUMBERS, min_size=width, max_size=width), max_size=25))
    separator = draw(st.sampled_from(",;\t| "))
    decimal, style = draw(st.sampled_from(".,")), draw(st.sampled_from(["short", "exponent", "grouped"]))
    cells = [[spell(value, style, decimal) for value in row] for row in rows]
    names = [f"f{index}" for index in range(width)]
    if draw(st.booleans()):
        at = draw(st.integers(0, width))
        names.insert(at, "words")
        for row in cells:
            row.insert(at, draw(TEXTS))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    buffer = io.StringIO(newline="")
    buffer.write(
        draw(st.sampled_from(["", "# a comment\n", "Title of the survey\n\n"])).replace("\n", ending)
    )
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    for row in [names] * draw(st.booleans()) + cells:
        line = io.StringIO()
        # A writer that separates by spaces must quote tabs too.
        must_quote = separator == " " and "\t" in "".join(row)
        csv.writer(line, delimiter=separator, quoting=csv.QUOTE_ALL if must_quote else quoting).writerow(row)
        buffer.write(line.getvalue()[:-2] + ending * draw(st.sampled_from([1, 1, 1, 2])))
    content = buffer.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return rows, gzip.compress(content) if draw(st.booleans()) else content


@settings(max_examples=100)
@given(table=saved_tables(), block_bytes=st.sampled_from([101, 1 << 20]))
def test_random_tables_in_random_dialects(read_text, monkeypatch, table, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    rows, content = table
    np.testing.assert_array_equal(read_text(content).rows, rows, strict=True)


LOOKALIKES = [
    "2026-03-01 00:{0:02}:00", "2026-03-01T10:{0:02}:00+01:00", "{0}:30", "10:{0:02}:07", "1:{0:02}.25",
    "3/{0}/2026 1:05 PM", "{0}:4", "http://h.org:80/?q={0}#a", "10.0.0.{0}:80", "P{0}", "[{0},9)",
    '{{"k": {0}}}', "",
]  # fmt: skip


@settings(max_examples=60)
@given(
    cell=st.sampled_from(LOOKALIKES),
    separator=st.sampled_from(",;\t| \x01"),
    shape=st.tuples(st.sampled_from([2, 30]), st.sampled_from([1, 3])),
    place=st.integers(0, 3),
    has_header=st.booleans(),
)
def test_times_ratios_and_addresses_leave_a_table_a_table(
    read_text, cell, separator, shape, place, has_header
):
    rows = (np.random.default_rng(0).integers(8, 400, shape) / (1 if cell == "P{0}" else 4)).tolist()
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, lineterminator="\n")
    writer.writerows([[*"abc"[: shape[1]], "d"]] * has_header)
    for at, row in enumerate(rows, 1):
        numbers = [f"{value:g}" for value in row]
        writer.writerow(
            [*numbers[:place], cell.format(at) or ("NA" if separator == " " else ""), *numbers[place:]]
        )
    assert read_text(buffer.getvalue(), "data").rows == rows
