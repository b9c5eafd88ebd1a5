"""The subcommands for reports, pipelines, schedules and images."""

import json
from typing import Annotated, Literal

import typer

from pkm_dask.cli.clustering import ResultPath, output_option
from pkm_dask.cli.flags import with_shared_flags
from pkm_dask.cli.output import AsJson, print_summary, watching
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.report.options import ReportOptions

PipelinePath = Annotated[str, typer.Argument(metavar="PIPELINE", help="A pipeline's YAML file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Give one of the pipeline's parameters. Repeat it for more."
    ),
]


@with_shared_flags
def report(
    result: ResultPath,
    *,
    output: Annotated[str, output_option("The HTML file to write.")],
    as_json: AsJson = False,
    options: ReportOptions,
) -> None:
    """Write RESULT's metrics and charts as one HTML file that needs no network."""
    with watching():
        from pkm_dask.report.page import run_report

        summary = run_report(result, output, options)
    print_summary(summary, as_json, "Report")


@with_shared_flags
def run(
    pipeline: PipelinePath,
    *,
    assignments: Assignments = None,
    afresh: Annotated[
        bool, typer.Option("--afresh", help="Do every step again, and do not start from the previous run.")
    ] = False,
    as_json: AsJson = False,
    cluster: ClusterOptions,
) -> None:
    """Ingest, fit, evaluate, export and report as PIPELINE says. It resumes, and skips unchanged work."""
    with watching() as listener:
        from pkm_dask.pipeline.loading import load_pipeline
        from pkm_dask.pipeline.runner import run_pipeline

        record = run_pipeline(load_pipeline(pipeline, assignments or ()).on(cluster), listener, afresh=afresh)
    if as_json:
        print(json.dumps(record))
        return
    files = {**record["outputs"], "record": record["record"]}
    print_summary(record | {"output": files.pop("result")}, as_json=False)
    steps = ", ".join(f"{name} {step['outcome']}" for name, step in record["steps"].items())
    for name, value in (files | {"steps": steps}).items():
        print(f"{name.capitalize():<16}{value}")


def schedule(
    pipeline: PipelinePath,
    scheduler: Annotated[
        Literal["cron", "systemd", "slurm", "kubernetes"],
        typer.Option("--for", metavar="NAME", help="cron, systemd, slurm or kubernetes."),
    ],
    assignments: Assignments = None,
    output: Annotated[
        str | None, output_option("Write the files into this folder, and print their paths.")
    ] = None,
) -> None:
    """Print what a scheduler needs to run PIPELINE on its schedule. Nothing is installed."""
    from pkm_dask.pipeline.loading import load_pipeline
    from pkm_dask.pipeline.schedules import save_files, schedule_files

    files = schedule_files(load_pipeline(pipeline, assignments or ()), scheduler, output)
    if output:
        print(*save_files(files, output), sep="\n")
    else:
        print(*files.values(), sep="\n", end="")


def compile() -> None:
    """Compile all the kernels now, as for a container image, so that no run waits for them."""
    with watching() as listener:
        from pkm_dask.estimators.precompiling import compile_kernels

        compile_kernels(listener)
    print("The kernels are compiled for this machine.")
