"""Flags that several subcommands share, made from the fields of an options class."""

import ast
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.readers.options import ReadOptions, Several
from pkm_dask.report.options import ReportOptions

_OPTIONS = (ReadOptions, ClusterOptions, ReportOptions)
# Each group's flags, and what stands for their values.
_GROUPS: dict[str, dict[str, str | None]] = {
    "Columns": {
        "label": "COLUMN", "columns": "COLUMNS", "drop": "COLUMN", "weights": "COLUMN", "id": "COLUMN",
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


@functools.cache
def _flags(options: type) -> list[inspect.Parameter]:
    docs, flags = _field_docs(options), []
    shown = [field for field in dataclasses.fields(options) if not docs[field.name].startswith(_NOT_A_FLAG)]
    for field in sorted(shown, key=lambda field: list(_PLACES).index(field.name)):
        group, metavar = _PLACES[field.name]
        repeats = get_origin(field.type) is tuple or field.type == Several
        text = f"{docs[field.name]} Repeat it for more." if repeats else docs[field.name]
        if choices := [
            word for part in get_args(field.type) if get_origin(part) is Literal for word in get_args(part)
        ]:
            text += f" One of: {', '.join(choices)}."
        kind = list[str] | None if repeats else field.type
        annotation = Annotated[kind, typer.Option(help=text, metavar=metavar, rich_help_panel=group)]  # type: ignore[valid-type]
        default = None if repeats else field.default
        flags.append(
            inspect.Parameter(
                field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
            )
        )
    return flags


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show each parameter whose type is an options class as that class's flags."""
    parameters = inspect.signature(command).parameters.values()
    groups = {
        parameter.name: parameter.annotation for parameter in parameters if parameter.annotation in _OPTIONS
    }
    shown = [parameter for parameter in parameters if parameter.name not in groups]
    shown += [flag for options in groups.values() for flag in _flags(options)]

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
