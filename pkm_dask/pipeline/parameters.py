"""``${name}`` in a pipeline file, filled in from the file's defaults and from ``--set``."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pkm_dask.clusters.yaml_files import anchored, suggestion
from pkm_dask.errors import InputError
from pkm_dask.settings import STARTS

_PLACEHOLDER = re.compile(r"\$\{(\w+)\}")
_CWD = "cwd"
_PATH_KEYS = (
    "input",
    "output",
    "cluster",
    "cluster.file",
    "cluster.performance_report",
    "fit.init",
    "schedule.log",
)


def filled_in(
    content: Mapping[str, Any], assignments: Sequence[str], file: Path
) -> tuple[Any, dict[str, str]]:
    """The content without placeholders, and the assignments that give the same from any folder."""
    defaults = content.get("parameters") or {}
    if not isinstance(defaults, dict) or not all(
        isinstance(value, str | None) for value in defaults.values()
    ):
        raise InputError(
            f"{file}: parameters should be `name: default` lines, with one value or none on each."
        )
    known, given = [*defaults, _CWD], {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value. Write it like --set {known[0]}=VALUE.")
        if name not in known:
            raise InputError(f"{file} has no parameter {name!r}. {suggestion(name, known)}")
        given[name] = value

    def value_of(match: re.Match[str], key: str) -> str:
        name = match[1]
        if name not in known:
            raise InputError(
                f"{file}: {key} uses ${{{name}}}, which is not under `parameters`. {suggestion(name, known)}"
            )
        if name == _CWD and name not in defaults:
            given.setdefault(name, os.getcwd())
        if name in given and key in _PATH_KEYS and match.start() == 0:
            # A path typed on the command line counts from where it was typed.
            is_word = not given[name] or (key == "fit.init" and given[name] in STARTS)
            given[name] = given[name] if is_word else anchored(given[name], ".")
        value = given.get(name, defaults.get(name))
        if value is None:
            raise InputError(f"{file} needs the parameter {name!r}. Give it with --set {name}=VALUE.")
        return value

    def fill(node: Any, key: str) -> Any:
        if isinstance(node, dict):
            return {name: fill(value, f"{key}.{name}" if key else name) for name, value in node.items()}
        if isinstance(node, list):
            return [fill(value, key) for value in node]
        return _PLACEHOLDER.sub(lambda match: value_of(match, key), node) if isinstance(node, str) else node

    return fill({**content, "parameters": {}}, ""), given
