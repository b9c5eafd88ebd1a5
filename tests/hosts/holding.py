"""Holds up this process's writes to the paths that the file ~/hold names, until that file is gone.

It leaves ~/held when it begins to wait. Workers preload it, and it can also run the command.
"""

import asyncio
import os
import re
import runpy
import sys
import time
from contextlib import suppress
from pathlib import Path

import s3fs


def must_wait(path):
    with suppress(FileNotFoundError):
        if re.search((Path.home() / "hold").read_text(), path):
            (Path.home() / "held").touch()
            return True
    return False


def hold_files(event, arguments):
    if event == "open" and "pkm-work" in (path := str(arguments[0])) and arguments[2] & os.O_WRONLY:
        while must_wait(path):
            time.sleep(0.02)
        # As if it had been held a moment earlier, before it made the folder.
        os.makedirs(os.path.dirname(path), exist_ok=True)


async def hold_objects(self, path, *arguments, put=s3fs.S3FileSystem._pipe_file, **options):
    while must_wait(path):
        await asyncio.sleep(0.02)
    return await put(self, path, *arguments, **options)


sys.addaudithook(hold_files)
s3fs.S3FileSystem._pipe_file = hold_objects
if __name__ == "__main__":
    runpy.run_module("pkm_dask", run_name="__main__")
