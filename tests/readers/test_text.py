"""Dialects, encodings and the lines around a table."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

from pkm_dask.errors import InputError

ROWS = [[1.5, -2.0], [3.25, 4000.0], [0.5, 6.0]]
PLAIN = "x,y\n1.5,-2\n3.25,4000\n0.5,6\n"

NAMED = {
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "doubled cr": PLAIN.replace("\n", "\r\r\n"),
    "no final newline": PLAIN.rstrip(),
    "ctrl-z": PLAIN + "\x1a",
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "aligned": "   x     y\n 1.5    -2 \n3.25  4000\n 0.5\t6\n",
    "doubled tabs": "x\ty\tk\n1.5\t\t-2\ta b\n3.25\t4000\tc\n0.5\t6\tc\n",
    "decimal comma": "x;y\n1,5;-2\n3,25;4.000\n0,5;6\n",
    "decimal comma between spaces": "x y\n1,5 -2,0\n3,25 4000,0\n0,5 6,0\n",
    "quoted decimal comma": 'x,y\n"1,5",-2\n"3,25",4000\n"0,5",6\n',
    "thousands": 'x,y\n1.5,-2\n3.25,"4,000"\n0.5,6\n',
    "spaced thousands": "x;y\n1,5;\u22122\n3,25;4\u202f000\n0,5;6\n",
    "accounts": 'x,y\n150%,($2.00)\n325%,"$4,000.00"\n50%,$6.00\n',
    "exponents": "x,y\n+15e-1,2-\n3.25,4.0D+03\n.5,6.\n",
    "all quoted": '"x","y"\n"1.5","-2"\n"3.25","4000"\n"0.5","6"\n',
    "padded quotes": 'k, x, y\n"a, b", "1.5", -2\nc, 3.25, 4000\nc, 0.5, 6\n',
    "escaped quotes": 'k,x,y\n"a \\"b\\", c",1.5,-2\nc,3.25,4000\nc,0.5,6\n',
    "inch marks": 'k,x,y\n5" pipe,1.5,-2\nc,3.25,4000\nc,0.5,6\n',
    "cell of two lines": 'k,x,y\n"a\n9,9",1.5,-2\nc,3.25,4000\nc,0.5,6\n',
    "semicolons in text": "k,x,y\na;3;b,1.5,-2\nc;4;d,3.25,4000\nc;5;d,0.5,6\n",
    "commas in text": "k;x;y\nLee, A;1,5;-2\nLee, B;3,25;4000\nLee, C;0,5;6\n",
    "title": "Survey 2024, final\n\n" + PLAIN,
    "padded title": "Survey,\n,\n" + PLAIN,
    "metadata": "Rows:,3\nSource:,lab\n" + PLAIN,
    "comments": "# 1,2\n% note\n" + PLAIN.replace("3.25", "# it's, \"odd\n#9,9\n3.25"),
    "header in a comment": "# made today\n# x y\n1.5 -2\n3.25 4000\n0.5 6\n",
    "rows that start with a hash": "k,x,y\n#ff0000,1.5,-2\n# note\n#00ff00,3.25,4000\nred,0.5,6\n",
    "excel hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "units": PLAIN.replace("y\n", "y\n[m],kg\n"),
    "group names": "size,size\n" + PLAIN,
    "empty rows": PLAIN.replace("3.25", "\n,\n  \n3.25") + ",\n\n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separators below the header": "x,y\n1.5,-2,\n3.25,4000,\n0.5,6,\n",
    "repeated header": PLAIN.replace("0.5", "x,y\n0.5"),
    "total": "k,x,y\na,1.5,-2\nb,3.25,4000\nc,0.5,6\nTotal,5.25,4004\n",
    "footnote": PLAIN + "\nSource: our lab\n",
    "code fence": f"```csv\n{PLAIN}```\n",
    "pandas index": ",x,y\n0,1.5,-2\n1,3.25,4000\n2,0.5,6\n",
    "r row names": '"x" "y"\n"1" 1.5 -2\n"2" 3.25 4000\n"3" 0.5 6\n',
    "fewer names than columns": "x,y\na,1.5,-2\na,3.25,4000\nb,0.5,6\n",
}


@pytest.mark.parametrize("text", NAMED.values(), ids=NAMED)
def test_other_ways_to_save_a_table_give_the_same_rows(read_text, text):
    found = read_text(text)
    assert (found.names, found.rows) == (["x", "y"], ROWS)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        (" 88,  2\n  0,100\n", [[88, 2], [0, 100]]),
        ("0.0,1.0\n2.5,0.5\n", [[0, 1], [2.5, 0.5]]),
        ("1990,1995\n2001,2003\n", [[1990, 1995], [2001, 2003]]),
        ("1,2,a\n3,5,b\n4,1,c;7\n", [[1, 2], [3, 5], [4, 1]]),
        ("1,2\n", [[1, 2]]),
        ("a,b 0.5 1,234.5\nc,d 1.5 2,345.5\n", [[0.5, 1234.5], [1.5, 2345.5]]),
        ("Flat 1,2 Main St,5.5\nFlat 3,4 High St,6.5\n", [[5.5], [6.5]]),
        ("0\n2.5\n", [[0], [2.5]]),
        ("My title\n\n1 2 3\n4 5 7", [[1, 2, 3], [4, 5, 7]]),
        ("Room 12 a,5\nRoom 13 b,6\n", [[5], [6]]),
        ("#a1,5,1\n#b2,6,2\n", [[5, 1], [6, 2]]),
        ("a;b;c;1,5\na;b;c;2,5\n", [[1.5], [2.5]]),
    ],
)
def test_a_first_row_of_data_is_not_taken_for_a_header(read_text, text, rows):
    found = read_text(text)
    assert (found.rows, found.dataset.has_names) == (rows, False)


@pytest.mark.parametrize("header", ["0,1,2", "2019,2020,2021", "400,402,404"])
def test_numbers_can_be_names(read_text, header):
    body = "".join(f"{n}.5,{9 - n}.25,{n % 3}.5\n" for n in range(6))
    found = read_text(f"{header}\n{body}")
    assert (found.names, found.dataset.n_rows) == (header.split(","), 6)
    assert "--no-header" in found.warnings
    assert read_text(f"{header}\n{body}", header=False).dataset.n_rows == 7


def test_years_can_be_names_above_values_of_any_size(read_text):
    assert read_text("country,2019,2020\nA,5000,300\nB,700,2000\n").names == ["2019", "2020"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((encoding, "größe") for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1251", "температура воздуха"),
        ("cp932", "表示されるポイントの気温"),
    ],
)
def test_encodings(read_text, encoding, name):
    found = read_text(PLAIN.replace("x", name).encode(encoding))
    assert (found.names, found.rows) == ([name, "y"], ROWS)
    assert ("--encoding" in found.warnings) == encoding.startswith("cp")


def zipped(content, names=("folder/data.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in (*names, "__MACOSX/._data.csv", "README.txt"):
            archive.writestr(name, content if name == names[-1] else b"other")
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compression_is_found_under_any_name_and_truncation_is_refused(read_text, pack):
    assert read_text(pack(PLAIN.encode()), "data.bin").rows == ROWS
    long = pack("".join(f"{n},{n * n}\n" for n in range(20000)).encode())
    with pytest.raises(InputError, match="cut short"):
        read_text(long[:-40])


def test_a_zip_of_several_files_lists_them(read_text):
    archive = zipped(PLAIN, ("a.csv", "b.csv"))
    with pytest.raises(InputError, match=r"a\.csv, b\.csv\. Choose one with --var"):
        read_text(archive)
    assert read_text(archive, var="b.csv").rows == ROWS


@pytest.mark.parametrize(
    ("text", "question", "answers"),
    [
        (
            "a;b\n1,234;5\n2,345;6\n",
            "'1,234' is ambiguous",
            [({"decimal": ","}, 1.234), ({"thousands": ","}, 1234)],
        ),
        (
            "a;b\n1.234;5\n2.345;6\n",
            "'1.234' is ambiguous",
            [({"decimal": "."}, 1.234), ({"thousands": "."}, 1234)],
        ),
        ("a\n1,5\n2,25\n", "'1,5' is ambiguous", [({"separator": "none"}, 1.5), ({"separator": ","}, 1)]),
        ("a,7\n1,5\n2,3\n4,1\n", "line 1, column 0.*--header", [({"header": True}, 1)]),
        ("3 2\n1 5 4\n2 3 4\n4 1 4\n", "line 1 has 2 fields", [({"skip_rows": 1}, 1)]),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names, but the rows below have 4", [({"skip_rows": 1}, 1)]),
        ("a,b\n!x\n1,2\n!3,4\n5,6\n7,8\n", "line [24]", [({"comment": "!"}, 1)]),
    ],
)
def test_a_true_ambiguity_is_named_and_a_flag_settles_it(read_text, text, question, answers):
    with pytest.raises(InputError, match=question):
        read_text(text)
    for options, first in answers:
        assert read_text(text, **options).rows[0][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        ("x,y\n", "header but no rows"),
        ("x,y\na,b\n", "no numeric column"),
        (PLAIN + "7", "line 5 has 1 field"),
        (PLAIN + "7,8,9\n", "line 5 has 3 fields"),
        ('k,x\na,1\n"b,2\nc,3\n"d" e,4\n', "line 3 opens a quote"),
        ('k,x\na,1\nb,2\nc,3\nd,"4\n', "line 5 opens a quote"),
        ("k,x\na,oops\nb,1\nc,2\n", "line 2, column x: 'oops'"),
        ("x,y\n<0.1,<0.1\n1,2\n3,5\n", "line 2, column x: '<0.1'"),
        ("x\n1\n2\nno value\n", "line 4, column x"),
        ("x\ty\n" + "1.234\t2.345\n" * 9 + "1,5\t2.345\n", "line 11, column x: '1,5' is not spelled like"),
        ("x;y\n" + "1,5;2\n" * 9 + "1.234;2\n", "line 11, column x: '1.234' is not spelled like"),
        (PLAIN + "10²,1\n", "'10²' is not a number"),
        (PLAIN + "1,-inf\n", "line 5, column y: the value is infinite"),
        ("[[1,2,3],\n[4,5,6]]\n", "JSON"),
        ("<!DOCTYPE html>\n<p>1,2</p>", "web page"),
        (b"\x80\x04\x95abc", "pickle"),
        (np.random.default_rng(0).bytes(5000), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_faults_are_named(read_text, content, message):
    with pytest.raises(InputError, match=message):
        read_text(content)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"separator": "::"}, {"decimal": "x"}, {"thousands": "x"}, {"skip_rows": -1}],
)
def test_a_bad_flag_is_named(read_text, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read_text(PLAIN, **options)


def test_limits(read_text, monkeypatch, small_blocks):
    monkeypatch.setattr("pkm_dask.readers.limits.LINE_BYTES", 1000)
    monkeypatch.setattr("pkm_dask.readers.limits.COLUMNS", 50)
    monkeypatch.setattr("pkm_dask.readers.limits.CLASSES", 5)
    with pytest.raises(InputError, match="line 5 is longer than the limit"):
        read_text(PLAIN + "1" * 2000)
    with pytest.raises(InputError, match="51 columns, and the limit"):
        read_text(",".join("1" * 51))
    with pytest.raises(InputError, match="more than 5 distinct"):
        read_text("".join(f"{n},1\n" for n in range(9)), label="0")


def test_quoted_cells_may_straddle_blocks(read_text, small_blocks):
    text = "k,x\n" + "".join(f'"row {n}\n7,""7""\n\n",{n}.5\n' for n in range(300))
    found = read_text(text.replace("\n", "\r\n"))
    assert found.rows == [[n + 0.5] for n in range(300)]
    assert found.whole("ids")[299] == 'row 299\n7,"7"'


def test_a_separator_within_the_first_name_alone_is_not_the_separator(read_text):
    assert read_text("w;7;w 0.5 2\nww 1.5 4\nww 2.5 6\nww 0 0\n").rows == [
        [0.5, 2],
        [1.5, 4],
        [2.5, 6],
        [0, 0],
    ]


@pytest.mark.parametrize("header", ["", "place a b\n"])
def test_commas_in_addresses_do_not_unseat_blanks(read_text, header):
    lines = "".join(f"https://maps.example/@52.{at},13.4,15z {at}.5 2.5\n" for at in range(5))
    assert read_text(header + lines).rows == [[at + 0.5, 2.5] for at in range(5)]
