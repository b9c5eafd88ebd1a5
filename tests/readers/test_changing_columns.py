"""Folders whose later files gain, lose or rename a column."""

import numpy as np
import pandas as pd
import pytest

from pkm_dask.errors import InputError

TABLE = pd.DataFrame({"a": np.arange(30) / 4, "b": np.arange(30) % 7 + 0.5})
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
}
every_format = pytest.mark.parametrize("suffix", WRITERS)


def write(folder, suffix, *tables):
    for at, table in enumerate(tables):
        WRITERS[suffix](table, folder / f"{at}.{suffix}")
    return folder


@every_format
@pytest.mark.parametrize("new", [1.5, "x", list(map(str, range(30)))], ids=["number", "word", "numerals"])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_column_that_is_not_asked_for_may_come_and_go(read, tmp_path, suffix, new, is_first):
    tables = [TABLE, TABLE.assign(new=new)[["new", "b", "a"]]][:: -1 if is_first else 1]
    found = read(write(tmp_path, suffix, *tables), columns=("a", "b"))
    assert sorted(map(sorted, found.rows)) == sorted(map(sorted, TABLE.to_numpy().tolist() * 2))
    assert not found.warnings


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_new_numeric_column_is_named_if_no_flag_chooses(read, tmp_path, suffix):
    found = read(write(tmp_path, suffix, TABLE[:5], TABLE.assign(new=1.5)))
    assert found.rows == [*TABLE[:5].to_numpy().tolist(), *TABLE.to_numpy().tolist()]
    assert "Column new is not in" in found.warnings


@every_format
def test_a_renamed_column_gets_its_old_name(read, tmp_path, suffix):
    write(tmp_path, suffix, TABLE, TABLE.rename(columns={"a": "x=1"}), TABLE.assign(**{"x=1": "both"}))
    assert read(tmp_path, rename=("x=1=a",), columns=("a", "b")).rows == TABLE.to_numpy().tolist() * 3


def test_renaming_is_advised_checked_and_covers_vectors(read, tmp_path):
    write(tmp_path, "csv", TABLE, TABLE.rename(columns={"a": "x"}))
    with pytest.raises(InputError, match=r"differ in a, x.*give --rename NEW=OLD"):
        read(tmp_path)
    with pytest.raises(InputError, match="is not NEW=OLD"):
        read(tmp_path, rename=("x",))
    np.save(tmp_path / "rows.npy", TABLE)
    with pytest.raises(InputError, match="holds arrays"):
        read(tmp_path / "rows.npy", rename=("x=a",))
    write(tmp_path, "parquet", *(pd.DataFrame({name: list(TABLE.to_numpy())}) for name in ("old", "new")))
    assert read(tmp_path / "*.parquet", rename=("New=old",)).rows == TABLE.to_numpy().tolist() * 2
