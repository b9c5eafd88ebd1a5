"""From a pipeline file to the jobs that it asks for."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.clusters.yaml_files import anchored, read_mapping, validated
from pkm_dask.errors import InputError
from pkm_dask.jobs.fit import FitJob
from pkm_dask.pipeline.parameters import filled_in
from pkm_dask.pipeline.spec import PipelineFile
from pkm_dask.readers.options import ReadOptions
from pkm_dask.report.options import ReportOptions
from pkm_dask.settings import MAP_SETTINGS, STARTS, Settings, parse_k
from pkm_dask.solvers.coreset.refit import require_summarizable


@dataclass(frozen=True)
class Pipeline:
    file: Path
    spec: PipelineFile
    assignments: dict[str, str]
    """The ``--set`` values that give this pipeline from any folder."""
    job: FitJob
    """The fit of the input. Each run gives it its own output."""
    report: ReportOptions | None

    def on(self, flags: ClusterOptions) -> "Pipeline":
        """With the command's cluster flags in place of the file's keys."""
        usual, options = ClusterOptions(), self.job.cluster
        given = {name: value for name, value in asdict(flags).items() if value != getattr(usual, name)}
        if flags.cluster or flags.scheduler:
            options = replace(
                options, workers=None, memory_limit=None, scheduler=None, cluster=None, dashboard=None
            )
        elif flags.workers or flags.memory_limit:
            options = replace(options, scheduler=None)
        return replace(self, job=replace(self.job, cluster=replace(options, **given)))


def load_pipeline(path: str, assignments: Sequence[str] = ()) -> Pipeline:
    file = Path(os.path.abspath(os.path.expanduser(path)))
    content, given = filled_in({"name": file.stem} | read_mapping(file), assignments, file)
    spec = validated(PipelineFile, content, file)
    try:
        report = None if spec.report is None else ReportOptions(**dict(spec.report))
        return Pipeline(file, spec, given, _fit_job(spec, file.parent), report)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _fit_job(spec: PipelineFile, folder: Path) -> FitJob:
    fit, cluster = spec.fit.model_dump(), spec.cluster.model_dump()
    first_k, last_k = parse_k(fit.pop("k"))
    probabilities, checkpoint_every = fit.pop("probabilities"), fit.pop("checkpoint_every")
    if fit["init"] not in STARTS:
        fit["init"] = anchored(fit["init"], folder)
    options = ClusterOptions(cluster=cluster.pop("file"), **cluster)
    read, settings = ReadOptions(**dict(spec.read)), Settings(first_k, **fit)
    if spec.runs.time:
        read = replace(read, carry=tuple(dict.fromkeys((*read.carry, spec.runs.time))))
    if spec.runs.update == "incremental":
        require_summarizable(settings, "`update: incremental`")
    return FitJob(
        spec.input,
        spec.output,
        settings,
        last_k,
        read,
        options,
        probabilities,
        checkpoint_every,
        takes_earlier_map=spec.fit.model_fields_set.isdisjoint(MAP_SETTINGS),
    )
