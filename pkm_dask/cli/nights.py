"""What a pipeline's subcommands print: one firing's record, and the list of all."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from pkm_dask.cli.output import print_summary

_COLUMNS = {
    "night": ("night", "d"), "rows": ("rows", ","), "new_rows": ("new rows", ","), "error": ("error", ".4g"),
    "error_ratio": ("error ratio", ".3g"), "drift": ("drift", ".3f"), "seconds": ("seconds", ".1f"),
}  # fmt: skip


def _record_lines(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from (
        (name.capitalize(), path) for name, path in record.get("outputs", {}).items() if name != "result"
    )
    if "night" in record:
        new_rows = (
            f", with {record['new_rows']:,} new rows"
            if "labelled_rows" in record and "new_rows" in record
            else ""
        )
        yield "Night", f"{record['night']}{new_rows}"
    if share := record.get("stale_share"):
        yield "Stale labels", f"about {share:.1%}"
    yield "Record", record["record"]
    yield "Steps", ", ".join(f"{name} {step['outcome']}" for name, step in record["steps"].items()) or "none"


def print_record(record: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(record))
        return
    if "outputs" in record:
        print_summary(record | {"output": record["outputs"]["result"]}, as_json=False)
    for name, value in _record_lines(record):
        print(f"{name:<16}{value}")


def print_history(nights: Sequence[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"nights": nights}))
        return
    lines, notes = [["started (UTC)", "outcome", *(title for title, _ in _COLUMNS.values())]], ["notes"]
    for night in nights:
        figures = (
            "" if night[name] is None else format(night[name], form) for name, (_, form) in _COLUMNS.items()
        )
        lines.append([night["started"][:19].replace("T", " "), night["outcome"], *figures])
        notes.append(", ".join((*night["failed_checks"], *night["actions"])))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for cells, note in zip(lines, notes, strict=True):
        aligned = ((cell.ljust if at < 2 else cell.rjust)(widths[at]) for at, cell in enumerate(cells))
        print("  ".join((*aligned, note)).rstrip())
