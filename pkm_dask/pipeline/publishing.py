"""Making a finished night the current one, so that ``latest.json`` leads to one whole night throughout.

One write of the ledger decides it. While the fixed paths in the output folder are replaced, ``latest.json``
names the places where the night was made. After a kill, the next firing does all that again.
"""

from collections.abc import Mapping
from typing import Any

from pkm_dask.events import Listener
from pkm_dask.pipeline.ledger import MIRROR, PARTS, RESULT, Ledger
from pkm_dask.pipeline.record import write_latest, write_record
from pkm_dask.readers.changes import fingerprint
from pkm_dask.store.mirroring import mirror, mirror_files
from pkm_dask.store.versions import digest


def step_digest(result_version: str, sources: list[Any]) -> str:
    return digest([result_version, *sources])


def finish_publishing(ledger: Ledger, listener: Listener) -> None:
    """`ledger.publishing` has the night's record, and for each fixed path the folder that holds its copy."""
    assert ledger.publishing is not None
    assert ledger.published is not None
    record, copies, run = ledger.publishing["record"], ledger.publishing["copies"], ledger.published
    sources = {
        name: ledger.output / MIRROR if folder == MIRROR else ledger.place(folder, name)
        for name, folder in copies.items()
    }
    if MIRROR in copies.values():
        _prune_mirror(ledger)
    meanwhile = {str(ledger.output / name): str(source) for name, source in sources.items()}
    outputs: Mapping[str, str] = record["outputs"]
    write_latest(
        ledger.output, record | {"outputs": {key: meanwhile.get(path, path) for key, path in outputs.items()}}
    )
    for name, source in sources.items():
        if copies[name] == MIRROR:
            mirror_parts(ledger)
        elif source.exists():
            mirror(source, ledger.output / name)
    write_latest(ledger.output, record)
    write_record(ledger.output, record)
    ledger.remove_outputs("", ledger.publishing["stale"], listener)
    if RESULT in copies:
        version = fingerprint((ledger.output / RESULT).url)
        run.steps |= {name: step_digest(version, each) for name, each in ledger.publishing["steps"].items()}
    ledger.publishing = None
    ledger.save()


def _live_parts(ledger: Ledger) -> set[str]:
    return {each.part for each in ledger.files.values() if each.part}


def _prune_mirror(ledger: Ledger) -> None:
    for name in set((ledger.output / MIRROR).children()) - _live_parts(ledger):
        (ledger.output / MIRROR / name).remove()


def mirror_parts(ledger: Ledger) -> None:
    """Bring the fixed folder of parts up to date, or mend it."""
    _prune_mirror(ledger)
    present = _live_parts(ledger).intersection((ledger.output / MIRROR).children())
    mirror_files(ledger.output / MIRROR, ledger.output / PARTS, present)
