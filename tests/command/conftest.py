import json
import logging
import signal
import sys

import pytest

from pkm_dask.cli import main
from tests.support import blobs, write_table


@pytest.fixture
def run(client, capsys, monkeypatch, tmp_path):
    """The command in an empty folder, on the tests' cluster, and in this process to save seconds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PKM_DEBUG", raising=False)
    monkeypatch.setattr(logging, "disable", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments, status=0):
        """Returns the JSON summary, or the error message if `status` is not zero."""
        joins = arguments[0] in ("fit", "ingest", "predict") and "--scheduler" not in arguments
        cluster = ["--scheduler", client.scheduler.address] if joins else []
        monkeypatch.setattr(sys, "argv", ["pkm", *map(str, arguments), *cluster, "--json"])
        with pytest.raises(SystemExit) as ending:
            main()
        printed, run.messages = capsys.readouterr()
        assert ending.value.code == status, run.messages
        return run.messages if status else json.loads(printed)

    return run


@pytest.fixture
def table(tmp_path):
    X, members = blobs(300)
    write_table(tmp_path / "data.csv", X, name=[f"row {index}" for index in range(300)], kind=members)
    return X, members
