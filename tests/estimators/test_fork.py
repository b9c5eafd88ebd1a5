"""A forked child gets its parent's bits, whatever the parent had done. Each parent is a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.estimators import forks

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
QUICK = ("imported", "threads")


def run(scenario, folder):
    done = subprocess.run(
        [sys.executable, "-m", forks.__name__, scenario, str(folder)],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=3 * forks.SECONDS,
    )
    assert done.returncode == 0, done.stderr
    # Python only prints what a handler of a fork raises.
    assert "Exception ignored" not in done.stderr, done.stderr


@pytest.mark.parametrize(
    "scenario",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in forks.SCENARIOS],
)
def test_a_forked_child_fits(scenario, tmp_path):
    run(scenario, tmp_path)


@pytest.mark.slow
def test_a_forked_child_uses_the_object_store_that_its_parent_did(s3):
    run("stores", "s3://bucket")
