"""The machine and the library versions that a figure comes from."""

import os
import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import psutil

import pkm_dask


def _processor() -> str:
    """Its name, and its widest vector instructions if Linux lists them."""
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    model = re.search(r"^model name\s*: (.+)", text, re.MULTILINE)
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    return (model[1] if model else platform.machine()) + vectors


def describe(libraries: Iterable[str]) -> str:
    """One sentence for under a table. A library that is not installed raises `PackageNotFoundError`."""
    versions = [
        f"Python {platform.python_version()}",
        f"pkm-dask {pkm_dask.__version__}",
        *(f"{library} {version(library)}" for library in libraries),
    ]
    memory = psutil.virtual_memory().total / 2**30
    return f"{_processor()}, {os.cpu_count()} CPUs, {memory:.0f} GiB; {', '.join(versions)}."
