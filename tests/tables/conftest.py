import pytest

from tests.tables.support import customers


@pytest.fixture
def table(tmp_path):
    (found := customers()).to_csv(tmp_path / "table.csv", index=False)
    return found
