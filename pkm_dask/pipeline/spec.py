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
from pkm_dask.pipeline.durations import Duration, is_duration, valid_age
from pkm_dask.pipeline.timetable import Timetable
from pkm_dask.readers.options import NOT_FLAGS, ReadOptions, Several
from pkm_dask.report.options import ReportOptions
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, Settings, parse_size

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


def _as_entries(section: Any) -> Any:
    """A section of columns and a value for each, as the flag would have them."""
    return [f"{name}={value}" for name, value in section.items()] if isinstance(section, dict) else section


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
    ReadSection = _section_of(
        ReadOptions, without=NOT_FLAGS, rename=(Annotated[OneOrMore[str], BeforeValidator(_as_entries)], ())
    )
    FitSection = _section_of(
        Settings,
        without=("n_clusters", "is_encoded"),
        column_weights=(Annotated[OneOrMore[str], BeforeValidator(_as_entries)], ()),
        **dict.fromkeys(
            ("size_min", "size_max"), (Annotated[int | float | None, BeforeValidator(parse_size)], None)
        ),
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
    def name(self) -> str | None:
        """That of the labels under ``update: full``."""
        suffix = self.format or ("parquet" if self.vectors else "csv")
        return None if suffix == "false" else "clusters" if self.by_cluster else f"labels.{suffix}"

    @property
    def options(self) -> ExportOptions:
        return ExportOptions(**self.model_dump(exclude={"format"}))


class Runs(Section):
    dated: bool = False
    keep: PositiveInt | None = None
    start_from_previous: bool = False
    update: Literal["full", "incremental", "predict"] = "full"
    window: Annotated[str, AfterValidator(valid_age)] | None = None
    half_life: Annotated[str, AfterValidator(valid_age)] | None = None
    time: Line | None = None
    settle: Duration | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> "Runs":
        if self.keep and not self.dated:
            raise ValueError("`keep` counts dated runs. Add `dated: true`, or leave it out")
        ages = [age for age in (self.window, self.half_life) if age]
        if ages and self.update != "incremental":
            raise ValueError(
                "`window` and `half_life` need `update: incremental`. Set that, or leave them out"
            )
        if self.time and not ages:
            raise ValueError("`time` says how old a row is. Add a `window` or a `half_life`, or leave it out")
        if not self.time and any(map(is_duration, ages)):
            raise ValueError(
                "to count in time, name the column of times as `time`. A plain number counts files"
            )
        if len(set(map(is_duration, ages))) > 1:
            raise ValueError("give `window` and `half_life` both as durations, or both as plain numbers")
        if self.window and not (self.time or self.window.isdecimal()):
            raise ValueError(f"`window` counts files. Give a whole number, not {self.window}")
        return self


_Ratio = Annotated[float, Field(gt=1, allow_inf_nan=False)]
_Distance = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Share = Annotated[float, Field(ge=0, lt=1)]


class Checks(Section):
    error_ratio: _Ratio | None = None
    feature_shift: _Distance | None = None
    feature_spread: _Ratio | None = None
    center_move: _Distance | None = None
    share_change: _Share | None = None
    dropped: _Share | None = None
    min_rows: PositiveInt | None = None
    max_age: Duration | None = None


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
    checks: Annotated[Checks, BeforeValidator(lambda section: section or {})] = Checks()
    schedule: Annotated[Schedule, _short_for("cron")] | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> "PipelineFile":
        update, export = self.runs.update, self.export
        if update != "full" and (
            export.format in ("csv", "xlsx") or export.by_cluster or export.options.selects
        ):
            raise ValueError(
                f"`update: {update}` writes a Parquet part for each file. Give `export: parquet`, without "
                "`by_cluster`, `nearest` or `sample`"
            )
        if self.checks.center_move and update == "full" and not self.runs.start_from_previous:
            raise ValueError(
                "checks.center_move follows each centre from night to night. Add `start_from_previous: true` "
                "under `runs`"
            )
        return self
