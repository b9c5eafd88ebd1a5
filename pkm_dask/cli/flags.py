"""Flags that several subcommands share, made from the fields of an options class."""

import ast
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Annotated, Any, get_origin

import typer

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.readers.options import ReadOptions, Several
from pkm_dask.report.options import ReportOptions
from pkm_dask.settings import LIMITS, MAP_SETTINGS, Settings, choices_of, parse_size


class GivenSettings(dict[str, Any]):
    """The fields of `Settings` whose flags have a value."""


_OPTIONS = (GivenSettings, ReadOptions, ClusterOptions, ReportOptions)
# Each group's flags, and what stands for their values.
_GROUPS: dict[str, dict[str, str | None]] = {
    "Columns": {
        "label": "COLUMN", "columns": "COLUMNS", "drop": "COLUMN", "weights": "COLUMN", "id": "COLUMN",
        "categorical": "COLUMNS", "carry": "COLUMNS", "rename": "NEW=OLD",
    },
    "Missing values": {"missing": "ACTION", "missing_mark": "TEXT"},
    "Files and arrays": {"format": "NAME", "var": "NAME", "feature_dim": "DIM", "sheet": "SHEET"},
    "Text, where detection needs help": {
        "encoding": "NAME", "separator": "CHAR", "decimal": "CHAR", "thousands": "CHAR", "header": None,
        "skip_rows": "N", "comment": "TEXT",
    },
    "Cluster": {
        "workers": "N", "memory_limit": "SIZE", "scheduler": "ADDRESS", "cluster": "FILE",
        "worker_timeout": "SECONDS", "dashboard": "ADDRESS", "performance_report": "FILE",
    },
    "Images": {"resize": "SHAPE", "image_shape": "SHAPE", "column_major": None},
}  # fmt: skip
_PLACES = {name: (group, metavar) for group, flags in _GROUPS.items() for name, metavar in flags.items()}
_REPEATABLE = " Repeat it for more."
_NOT_A_FLAG = "Not a flag"


def _field_docs(options: type) -> dict[str, str]:
    """The string under each field is its help, so that it is written once."""
    body = ast.parse(inspect.getsource(inspect.getmodule(options))).body  # type: ignore[arg-type]
    (definition,) = (
        node for node in body if isinstance(node, ast.ClassDef) and node.name == options.__name__
    )
    return {
        ast.unparse(field.target): ast.literal_eval(doc.value)
        for field, doc in itertools.pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(doc, ast.Expr)
    }


def _flag(name: str, kind: Any, default: Any, text: str, *spellings: str, **option: Any) -> inspect.Parameter:
    if choices := choices_of(kind):
        text += f" One of: {', '.join(choices)}."
    annotation = Annotated[kind, typer.Option(*spellings, help=text, **option)]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _setting_flag(field: dataclasses.Field[Any]) -> inspect.Parameter:
    """A flag of the maps is None unless it is given, since any of them turns down an earlier result's map."""
    told, is_of_map = field.metadata, field.name in MAP_SETTINGS
    # A switch that is off needs no second flag that turns it off.
    spellings = told.get("flags", ["--" + field.name.replace("_", "-")] * (field.default is False))
    kind: Any = field.type
    text = told["help"]
    if get_origin(kind) is tuple:
        kind, text = list[str], text + _REPEATABLE
    group = "Sizes and outliers" if field.name in LIMITS else "Solver"
    kind, default, group = (kind | None, None, "Feature maps") if is_of_map else (kind, field.default, group)
    option = {"metavar": told["metavar"], "rich_help_panel": group}
    if told["metavar"] == "SIZE":
        kind, option["parser"] = float | None, parse_size
    return _flag(field.name, kind, default, text, *spellings, **option)


@functools.cache
def _flags(options: type) -> list[inspect.Parameter]:
    if options is GivenSettings:
        shown = [field for field in dataclasses.fields(Settings) if "help" in field.metadata]
        return [*map(_setting_flag, sorted(shown, key=lambda field: field.name != "effort"))]
    docs, flags = _field_docs(options), []
    shown = [field for field in dataclasses.fields(options) if not docs[field.name].startswith(_NOT_A_FLAG)]
    for field in sorted(shown, key=lambda field: list(_PLACES).index(field.name)):
        (group, metavar), kind, default, text = (
            _PLACES[field.name],
            field.type,
            field.default,
            docs[field.name],
        )
        if get_origin(kind) is tuple or kind == Several:
            kind, default, text = list[str] | None, None, text + _REPEATABLE
        flags.append(_flag(field.name, kind, default, text, metavar=metavar, rich_help_panel=group))
    return flags


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show each parameter whose type is an options class as that class's flags."""
    parameters = inspect.signature(command).parameters.values()
    groups = {each.name: each.annotation for each in parameters if each.annotation in _OPTIONS}
    shown = [
        flag for each in parameters for flag in (_flags(each.annotation) if each.name in groups else [each])
    ]

    @functools.wraps(command)
    def gather_flags(**values: Any) -> None:
        built = {}
        for name, options in groups.items():
            given = {flag.name: values.pop(flag.name) for flag in _flags(options)}
            built[name] = options(
                **{
                    key: tuple(value) if isinstance(value, list) else value
                    for key, value in given.items()
                    if value is not None
                }
            )
        command(**values, **built)

    gather_flags.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    gather_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return gather_flags
