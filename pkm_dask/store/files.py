"""Single files that we write, such as tables and reports. They appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pkm_dask.store.fences import confirm_leases
from pkm_dask.store.location import Location
from pkm_dask.store.replace import flush_to_disk


@contextmanager
def replacing_file(target: Location) -> Iterator[Path]:
    """A local path to write. It takes the target's place once the block ends without an error."""
    final = Path(os.path.realpath(target.url)) if target.is_local else None
    if final:
        final.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".pkm-", dir=final.parent if final else None) as folder:
        draft = Path(folder, target.name)
        yield draft
        if final:
            flush_to_disk(str(draft))
            draft.replace(final)
        else:
            confirm_leases(target.url)
            target.filesystem.upload(str(draft), target.url)
