"""The keys of a pipeline file. docs/reference/pipelines.md describes them."""

import dataclasses
import importlib.util
import os
import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    create_model,
    model_validator,
)

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.spec import Line, Memory, Pods
from pkm_dask.clusters.yaml_files import FilePath, OneOrMore, Section
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.pipeline.timetable import Timetable
from pkm_dask.readers.options import NOT_FLAGS, ReadOptions, Several
from pkm_dask.report.options import ReportOptions
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, Settings

_PACKAGE = "package://"
_KEY_TYPES: dict[Any, Any] = {tuple[str, ...]: OneOrMore[str], Several: OneOrMore[str] | None}


def _section_of(options: type, without: Collection[str] = (), **more: Any) -> Any:
    """A section with a key for each field of an options class, so that flags and keys cannot drift apart."""
    keys: dict[str, Any] = {
        field.name: (_KEY_TYPES.get(field.type, field.type), field.default)
        for field in dataclasses.fields(options)
        if field.name not in without
    }
    return create_model(f"{options.__name__}Section", __base__=Section, **(keys | more))


def _short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for a section with that one key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value or {})


def _switched(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return {} if value.lower() == "true" else None
    return value or {}


def _as_entries(weights: Any) -> Any:
    """A section of columns and their weights, as the flag would have them."""
    return [f"{name}={weight}" for name, weight in weights.items()] if isinstance(weights, dict) else weights


def _packaged_file(source: Any) -> Any:
    """``package://NAME/PATH`` is a file of an installed Python package, which is not imported."""
    if not isinstance(source, str) or not source.startswith(_PACKAGE):
        return source
    name, _, path = source.removeprefix(_PACKAGE).partition("/")
    package = importlib.util.find_spec(name) if name.isidentifier() else None
    if package is None or not package.submodule_search_locations:
        raise ValueError(f"no package {name!r} is installed. Install it, or correct the name")
    return os.path.join(package.submodule_search_locations[0], path)


def _valid_timetable(text: str) -> str:
    Timetable.parse(text)
    return text


if TYPE_CHECKING:
    ReadSection = Any
    FitSection = Any
    ClusterSection = Any
    ReportSection = Any
else:
    ReadSection = _section_of(ReadOptions, without=NOT_FLAGS)
    FitSection = _section_of(
        Settings,
        without=("n_clusters", "is_encoded"),
        column_weights=(Annotated[OneOrMore[str], BeforeValidator(_as_entries)], ()),
        k=(str, ...),
        probabilities=(bool, True),
        checkpoint_every=(float, DEFAULT_CHECKPOINT_SECONDS),
    )
    ClusterSection = _section_of(
        ClusterOptions,
        without=("cluster",),
        file=(FilePath | None, None),
        performance_report=(FilePath | None, None),
    )
    ReportSection = _section_of(ReportOptions)


class Export(Section):
    format: Literal["csv", "parquet", "xlsx", "false"] | None = None
    columns: OneOrMore[str] = ()
    by_cluster: bool = False
    vectors: bool = False
    nearest: PositiveInt | None = None
    sample: PositiveInt | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> "Export":
        if self.format in ("csv", "xlsx") and (self.by_cluster or self.vectors):
            raise ValueError("`by_cluster` and `vectors` write Parquet. Leave out `format`")
        if self.nearest and self.sample:
            raise ValueError("`nearest` and `sample` each choose the rows. Give one of them")
        return self

    @property
    def options(self) -> ExportOptions:
        return ExportOptions(**self.model_dump(exclude={"format"}))


class Runs(Section):
    dated: bool = False
    keep: PositiveInt | None = None
    start_from_previous: bool = False

    @model_validator(mode="after")
    def _keeps_dated_runs(self) -> "Runs":
        if self.keep and not self.dated:
            raise ValueError("`keep` counts dated runs. Add `dated: true`, or leave it out")
        return self


def _in_cores(cpu: Any) -> Any:
    """Kubernetes writes half a core as 500m."""
    return int(cpu[:-1]) / 1000 if isinstance(cpu, str) and re.fullmatch(r"[0-9]+m", cpu) else cpu


class CronJob(Pods):
    pipeline: Line | None = None
    service_account: Line | None = None
    time_zone: Line | None = None
    deadline: PositiveInt = 86_400
    cpu: Annotated[PositiveFloat, BeforeValidator(_in_cores)] = 1
    memory: Memory = "2GiB"


class Schedule(Section):
    cron: Annotated[str, AfterValidator(_valid_timetable)]
    log: FilePath | None = None
    sbatch: OneOrMore[Line] = ()
    kubernetes: CronJob | None = None


class PipelineFile(Section):
    name: Annotated[Line, Field(min_length=1)]
    parameters: Mapping[str, str | None] = {}
    input: Annotated[FilePath, BeforeValidator(_packaged_file)]
    output: FilePath
    read: ReadSection = Field(default_factory=ReadSection)
    ingest: bool = True
    fit: FitSection
    cluster: Annotated[ClusterSection, _short_for("file")] = Field(default_factory=ClusterSection)
    export: Annotated[Export, _short_for("format")] = Export()
    report: Annotated[ReportSection | None, BeforeValidator(_switched)] = Field(default_factory=ReportSection)
    runs: Runs = Runs()
    schedule: Annotated[Schedule, _short_for("cron")] | None = None
