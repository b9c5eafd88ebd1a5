"""Labels, weights, ids, text columns and missing values in tables."""

import numpy as np
import pytest

from pkm_dask.errors import InputError

TABLE = "code,Height,w,note,kind\n007,1.5,2,ok,a\n008,2.5,0,ok,None\n009,3.5,1,ok,\n"


def test_roles_by_name_and_position(read_text):
    found = read_text(TABLE, id="0", weights="W", label="-1")
    assert found.rows == [[1.5], [2.5], [3.5]]
    assert found.whole("ids").tolist() == ["007", "008", "009"]
    assert found.whole("weights").tolist() == [2, 0, 1]
    assert found.labels == ["a", "None", None]
    assert found.summary == (
        "Read 3 rows and 1 feature from data.csv (comma-separated, header on line 1); "
        "label: kind; weights: w; id: code; left out: note (text). "
        "To cluster categories too, give --categorical auto, or name their columns."
    )


def test_an_unknown_column_gets_a_suggestion(read_text):
    with pytest.raises(InputError, match=r"--drop Heigth: .* Did you mean 'Height'"):
        read_text(TABLE, drop=("Heigth",))


def test_a_text_id_is_kept_and_a_running_number_is_warned_of(read_text):
    found = read_text("n,name,x\n" + "".join(f"{n},p{n},{n % 3}\n" for n in range(1, 9)))
    assert (found.names, found.dataset.id_name, found.whole("ids")[-1]) == (["n", "x"], "name", "p8")
    assert "Column n looks like a running id" in found.warnings
    assert "x" not in found.warnings.split()


def test_repeated_and_blank_names_become_distinct(read_text):
    assert read_text("a,a,,b\n1,5,2,4\n3,1,1,1\n").names == ["a", "a.1", "2", "b"]


def test_the_features_of_a_model_are_matched_by_name(read_text):
    found = read_text("label,b,a\n1,2,3\n?,5,6\n", features=("a", "b"))
    assert found.rows == [[3, 2], [6, 5]]
    assert "label (not in the model)" in found.summary
    with pytest.raises(InputError, match="lacks 'c', which the model"):
        read_text("b,a\n2,3\n", features=("a", "c"))


@pytest.mark.parametrize("mark", ["", "?", "NA", " n/a ", "NaN", "#DIV/0!", "-"])
def test_missing_values_are_refused_or_keep_their_place(read_text, mark):
    text = f"x,y\n1,2\n\n{mark},4\n5,6\n"
    with pytest.raises(InputError, match=r"line 4, column x: .*--missing drop"):
        read_text(text)
    found = read_text(text, missing="drop")
    np.testing.assert_array_equal(found.rows, [[1, 2], [np.nan, 4], [5, 6]])
    assert found.dataset.drops_missing


def test_further_missing_marks(read_text):
    found = read_text("x,y\n1,-999.0\nlost,4\n5,6\n", missing="drop", missing_mark=("-999", "lost"))
    np.testing.assert_array_equal(found.rows, [[1, np.nan], [np.nan, 4], [5, 6]])


def test_weights_must_be_present_and_not_negative(read_text):
    with pytest.raises(InputError, match="line 3, column w: the weight -1 is negative"):
        read_text("x,w\n1,1\n2,-1\n", weights="w")
    found = read_text("x,w\n1,1\n2,\n", weights="w", missing="drop")
    np.testing.assert_array_equal(found.rows, [[1], [np.nan]])
    assert found.whole("weights").tolist() == [1, 0]


def test_one_and_one_point_zero_are_one_class(read_text):
    assert read_text("x,k\n1,1\n2,1.0\n3,NA\n", label="k").labels == ["1", "1", None]


@pytest.mark.parametrize("missing", [None, "drop"])
def test_a_stray_word_far_down_is_named(read_text, small_blocks, missing):
    text = "x,y\n" + "1.5,2\n" * 700 + "# note\n\n1.5,two\n" + "1.5,2\n" * 100
    with pytest.raises(InputError, match="line 704, column y: 'two' is not a number"):
        read_text(text, missing=missing)


def test_a_column_that_starts_with_words_is_not_dropped(read_text, small_blocks):
    with pytest.raises(InputError, match="line 2, column y: 'pending'"):
        read_text("x,y\n" + "1,pending\n" * 200 + "1,2.5\n" * 300)


def test_a_column_that_starts_empty_is_not_dropped(read_text, small_blocks):
    found = read_text("x,y\n" + "1,\n" * 400 + "1,2.5\n", missing="drop")
    assert (found.names, found.rows[-1]) == (["x", "y"], [1, 2.5])


def test_a_few_numbers_in_a_text_column_draw_a_warning(read_text):
    found = read_text("x,y\n1,a\n2,b\n4,7\n3,a\n")
    assert found.names == ["x"]
    assert "1 number among 3 words" in found.warnings


def test_an_unnamed_total_draws_a_warning(read_text):
    assert "sum of the others" in read_text("x,y\n1,2\n5,1\n2,2\n4,3\n12,8\n").warnings


def test_numbers_with_units_draw_a_warning(read_text):
    assert "cells such as '5 kg'" in read_text("x,y\n5 kg,1\n6.5 kg,2\n").warnings
