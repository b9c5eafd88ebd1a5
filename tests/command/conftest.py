import pytest

from tests.support import blobs, write_table


@pytest.fixture
def table(tmp_path):
    X, members = blobs(300)
    write_table(tmp_path / "data.csv", X, name=[f"row {index}" for index in range(300)], kind=members)
    return X, members
