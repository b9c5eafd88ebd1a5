"""Vectors in every guise, and the hand-written detection of the text formats."""

import gzip
import io
import json
import struct
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from pkm_dask.errors import InputError
from pkm_dask.readers.tables import lines
from tests.readers.samples import keyed_vectors, write_words

E = np.random.default_rng(0).normal(size=(30, 12)).round(4)
DOCS = pd.DataFrame({"doc": [f"d{number}" for number in range(30)], "score": np.arange(30) % 4})
SPARK = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)
SPELLINGS = {
    "list": lambda row: str(row.tolist()),
    "numpy": str,
    "repr": repr,
    "scalars": lambda row: str(list(row)),
    "tuple": lambda row: str(tuple(row.tolist())),
    "postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "bare": lambda row: " ".join(map(str, row)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_vectors_as_text(read, tmp_path, spelling):
    table = DOCS.assign(vec=list(map(SPELLINGS[spelling], E)), kind="a")
    table.to_csv(tmp_path / "a.csv", index=False), table.to_parquet(tmp_path / "a.parquet")
    for name in ("a.csv", "a.parquet"):
        assert read(tmp_path / name).rows == np.c_[DOCS.score, E].tolist()
        # The vector has one position.
        assert read(tmp_path / name, drop=("2",), label="3").names == ["score"]
    for has_header in (True, False):
        table[["doc", "vec"]].to_csv(tmp_path / "b.csv", index=False, header=has_header)
        assert read(tmp_path / "b.csv").rows == E.tolist()
    table[["vec"]].to_csv(tmp_path / "c.csv", index=False)
    assert read(tmp_path / "c.csv").rows == E.tolist()


@pytest.mark.parametrize("fault", ["[1, 2]", "[" + "1, " * 11 + "1", "[" + "1,5 " * 6 + "]"])
def test_an_odd_vector_is_named(read, tmp_path, fault):
    cells = [str(row.tolist()) for row in E]
    DOCS.assign(vec=[*cells[:25], fault, *cells[26:]]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="line 27, column vec"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "cells",
    [
        [str(row[: 5 + at % 7].tolist()) for at, row in enumerate(E)],
        [str(np.resize(row, 2000)) for row in E],
        [f"(99,[1,5,9],{row[:3].tolist()})" for row in E],
        [dict(zip("abcdefghijkl", row, strict=True)) for row in E],
    ],
    ids=["ragged", "abridged", "spark as text", "struct"],
)
def test_numbers_that_are_left_out_draw_a_warning(read, tmp_path, cells):
    DOCS[["score"]].assign(payload=cells).to_parquet(tmp_path / "a.parquet")
    assert "Column payload has most of the numbers" in read(tmp_path / "a.parquet").warnings


def test_short_vectors_beside_many_features_stay_out_until_asked(read, tmp_path):
    pd.DataFrame(E).add_prefix("f").assign(place="(1.5, 2.5)").to_csv(tmp_path / "a.csv", index=False)
    assert (read(tmp_path / "a.csv").rows, "place" in read(tmp_path / "a.csv").warnings) == (E.tolist(), True)
    assert read(tmp_path / "a.csv", columns=("place",)).rows == [[1.5, 2.5]] * 30


def spark_vector(row):
    (places,) = np.nonzero(row)
    if row[0]:
        return {"type": 1, "values": row}
    return {"type": 0, "size": len(row), "indices": places, "values": row[places]}


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
@pytest.mark.parametrize("kind", ["spark", "tensor", "nested"])
def test_typed_vectors(read, tmp_path, write, kind):
    rows = E.clip(0)
    column = {
        "spark": pa.array(map(spark_vector, rows), SPARK),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(rows.reshape(30, 3, 4)),
        "nested": pa.array(rows.reshape(30, 3, 4).tolist()),
    }[kind]
    write(pa.table({"vec": column, "score": DOCS.score}), tmp_path / "a")
    assert read(tmp_path / "a").rows == np.c_[rows, DOCS.score].tolist()
    assert read(tmp_path / "a", label="1").rows == read(tmp_path / "a", var="vec").rows == rows.tolist()


def test_the_first_version_of_feather(read, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pyarrow.feather.write_feather(pd.DataFrame(E).add_prefix("f"), tmp_path / "a.feather", version=1)
    assert read(tmp_path / "a.feather").rows == E.tolist()


def test_safetensors(read, tmp_path):
    tensors = {"half": E.astype("f2"), "whole": (9 * E).astype("i1"), "y": np.arange(30) % 2}
    safetensors.numpy.save_file(tensors, path := tmp_path / "model", {"note": "a"})
    for name in ("half", "whole"):
        found = read(path, var=name, label="y")
        assert (found.rows, found.labels[:2]) == (
            safetensors.numpy.load_file(path)[name].tolist(),
            ["0", "1"],
        )
    # NumPy has no bfloat16. These are 1, -2, 0.5 and 3.140625, and the header's length starts like a pickle.
    header = json.dumps({"e": {"dtype": "BF16", "shape": [2, 2], "data_offsets": [0, 8]}}).ljust(640).encode()
    path.write_bytes(struct.pack("<Q", 640) + header + struct.pack("<4H", 0x3F80, 0xC000, 0x3F00, 0x4049))
    assert read(path).rows == [[1, -2], [0.5, 3.140625]]


def test_json_lines(read_text, small_blocks):
    records = [
        {
            "id": f"2024-01-{at + 1:02}",
            "meta": {"year": at // 2 if at < 20 else at / 2},
            "text": 'a "b"\n',
            "e": row,
        }
        for at, row in enumerate(E.tolist())
    ]
    found = read_text("".join(json.dumps(record) + "\r\n\n" for record in records))
    assert found.rows == [[record["meta"]["year"], *record["e"]] for record in records]
    assert found.whole("ids").tolist() == [record["id"] for record in records]
    assert read_text("\n".join(map(json.dumps, E.tolist()))).rows == E.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"b": 1}', "line 301, column a"),
        ('{"a": 1, "b": 2, "c": 3}', "line 301 has numbers under 'c'"),
        ('{"a": 1, "b":', "line 301"),
    ],
)
def test_a_late_fault_of_json_lines_is_named(read_text, small_blocks, line, message):
    with pytest.raises(InputError, match=message):
        read_text('{"a": 1, "b": 2}\n' * 300 + line + "\n")


@pytest.mark.parametrize("has_counts", [True, False])
def test_every_token_of_a_vocabulary_is_data(read, tmp_path, small_blocks, has_counts):
    odd = ["#", "%", "//", '"', ",", ";", "1.5", "NA", "\x85", "a\xa0b", "'", "''", '"x', "|"]
    words = ["the", *odd, *(f"w{number}" for number in range(14)), "total"]
    write_words(path := tmp_path / "vectors.txt", E, words, write_header=has_counts)
    found = read(path)
    theirs = keyed_vectors().load_word2vec_format(path, no_header=not has_counts)
    np.testing.assert_array_equal(found.whole("features").astype("f4"), theirs.vectors)
    assert found.whole("ids").tolist() == theirs.index_to_key == words


@pytest.mark.parametrize("separator", ["\t", ","])
def test_a_comment_mark_that_starts_a_full_row_is_data(read_text, separator):
    rows = [["the", 1.5, 2], ["#", 3, 4], ["# old", 9, 9], ["%", 5, 6], ["//", 7, 8], ["of", 1, 2]]
    found = read_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    assert found.whole("ids").tolist() == ["the", "#", "%", "//", "of"]


def test_the_numbered_nodes_of_a_graph_are_ids(read_text):
    found = read_text("3 2\n7 0.5 1.5 \n2 2.5 3.5 \n9 4.5 5.5 \n")
    assert (found.rows[0], found.whole("ids").tolist()) == ([0.5, 1.5], ["7", "2", "9"])


VALUES = st.one_of(
    st.just(0.0), st.integers(-999, 999).map(float), st.floats(-1e9, 1e9).map(lambda x: float(f"{x:.9g}"))
)
TOKENS = st.text("ab#%/\"',;:|{[1.é", min_size=1, max_size=4)


@st.composite
def saved_matrices(draw):
    """The matrix, its text, and its kind."""
    width = draw(st.integers(3, 9))
    rows = np.array(draw(st.lists(st.lists(VALUES, min_size=width, max_size=width), min_size=2, max_size=12)))
    # Otherwise LIBSVM could not know the width, or the first index.
    rows[0, [0, -1]] = 0.125
    kind = draw(st.sampled_from(["word2vec", "glove", "objects", "lists", "libsvm", "mtx", "cells"]))
    stream = io.BytesIO()
    if kind == "libsvm":
        dump_svmlight_file(rows, np.arange(len(rows)), stream, zero_based=draw(st.booleans()))
    elif kind == "mtx":
        scipy.io.mmwrite(stream, sparse.coo_array(rows))
    else:
        line = {
            "objects": lambda token, row: json.dumps({"word": token, "v": row}),
            "lists": lambda token, row: json.dumps(row),
            "cells": lambda token, row: f'w,"{row}"',
        }.get(kind, lambda token, row: " ".join([token, *map(repr, row)]))
        tokens = ["the", *(draw(TOKENS) for _ in rows[1:])]
        counts = [f"{len(rows)} {width}"] * (kind == "word2vec")
        stream.write("\n".join([*counts, *map(line, tokens, rows.tolist()), ""]).encode())
    text = stream.getvalue().decode().replace("\n", draw(st.sampled_from(["\n", "\r\n", " \n"])))
    return rows, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), kind


@settings(max_examples=200)
@given(saved=saved_matrices(), block_bytes=st.sampled_from([101, 1 << 20]))
def test_a_text_format_gives_its_matrix_whatever_its_name(read_text, monkeypatch, saved, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    rows, content, kind = saved
    try:
        assert read_text(content, "data").rows == rows.tolist()
    except InputError:
        # Without its first line, a vocabulary of mostly numbers cannot be told from a table with a fault.
        assert kind == "glove"
        assert read_text(content, "data", format="words").rows == rows.tolist()


@settings(max_examples=200)
@given(saved=saved_matrices(), share=st.floats(0, 1))
def test_a_text_format_cut_short_gives_its_first_rows_or_says_so(read_text, saved, share):
    rows, content, kind = saved
    # Part of a first row is a whole table of another width, which nothing could tell.
    start = content.index(b"\n", content.index(b"\n") + 1) + 1
    try:
        found = read_text(content[: start + int(share * (len(content) - start))], "data")
    except InputError:
        return
    if "no line end" not in found.warnings:
        assert found.rows == rows[: len(rows) if kind in ("word2vec", "mtx") else len(found.rows)].tolist()


def test_a_file_cut_inside_a_quoted_vector_is_refused(read_text):
    with pytest.raises(InputError, match="line 3 opens a quote"):
        read_text('w,"[0.5, 0.0, 0.5]"\nw,"[0.0, 0.0, 0.0]"\nw,"[0.0, 1000.0,')


@pytest.mark.parametrize("row", [0, 17])
def test_a_null_that_starts_a_list_keeps_its_place(read_text, small_blocks, row):
    rows = [[at, 0.5, None if at > 10 else 1] for at in range(40)]
    rows[row] = [None, None, 2]
    rows[20:] = [[None] * 3] * 20
    text = "".join(json.dumps({"e": each, "tags": [None, "a"]}) + "\n" for each in rows)
    np.testing.assert_array_equal(read_text(text, missing="drop").rows, np.array(rows, float))


def test_the_nan_that_python_writes_in_json_is_a_missing_value(read_text):
    records = [{"id": "a NaN", "x": 1.5, "e": [np.nan, 2]}, {"id": "NaN b", "x": np.nan, "e": [3, 4]}]
    found = read_text("\n".join(map(json.dumps, records)), missing="drop", id="id")
    np.testing.assert_array_equal(found.rows, [[1.5, np.nan, 2], [np.nan, 3, 4]])
    assert found.whole("ids").tolist() == ["a NaN", "NaN b"]


def test_blank_lines_are_not_counted_as_words(read_text):
    assert read_text("2 2\na 1 2\n  \n\n\t\nb 3 4\n").rows == [[1, 2], [3, 4]]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_binary_word2vec_is_refused_by_name(read_text, tmp_path, pack):
    write_words(path := tmp_path / "vectors", E, [f"wört{at}" for at in range(30)], binary=True)
    with pytest.raises(InputError, match="word2vec's binary format"):
        read_text(pack(path.read_bytes()))


def test_json_lines_that_are_longer_than_the_head(read_text):
    rows = np.random.default_rng(0).normal(size=(2, 4000)).tolist()
    assert read_text("".join(json.dumps({"e": row}) + "\n" for row in rows), "a.json").rows == rows


@pytest.mark.parametrize("kind", [pa.list_, pa.list_view])
def test_vectors_that_start_with_many_nulls(read, tmp_path, kind):
    column = pa.array([None] * 150 + E.tolist(), kind(pa.float64()))
    pyarrow.feather.write_feather(pa.table({"v": column, "x": np.ones(180)}), tmp_path / "a")
    assert read(tmp_path / "a", missing="drop", drop=("x",)).rows[150:] == E.tolist()
