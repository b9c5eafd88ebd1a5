"""The subcommands for reports, pipelines, schedules and images."""

import json
from typing import Annotated, Any, Literal

import typer

from pkm_dask.cli import explain
from pkm_dask.cli.clustering import ResultPath, output_option
from pkm_dask.cli.flags import with_shared_flags
from pkm_dask.cli.nights import print_history, print_record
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


def _order(flag: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="For one firing")


@with_shared_flags
def run(
    pipeline: PipelinePath,
    *,
    assignments: Assignments = None,
    afresh: Annotated[
        bool, _order("--afresh", "Do every step again, and do not start from the previous run.")
    ] = False,
    relabel: Annotated[
        bool, _order("--relabel", "Label the earlier files again too, with tonight's model.")
    ] = False,
    accept: Annotated[
        bool, _order("--accept", "Publish whatever the checks say, with the new rows as the baseline.")
    ] = False,
    set_aside: Annotated[
        list[str] | None,
        _order("--set-aside", "Leave this input file out until it changes. Repeat it for more.", "FILE"),
    ] = None,
    back_to: Annotated[
        str | None,
        _order("--back-to", "Publish this night's model again, by its number or folder.", "NIGHT"),
    ] = None,
    as_json: AsJson = False,
    cluster: ClusterOptions,
) -> None:
    """Ingest, check, fit, export and report as PIPELINE says. It resumes, and skips unchanged work."""
    failed: dict[str, Any] = {}
    try:
        with watching() as listener:
            from pkm_dask.pipeline.loading import load_pipeline
            from pkm_dask.pipeline.runner import run_pipeline

            record = run_pipeline(
                load_pipeline(pipeline, assignments or ()).on(cluster), listener, on_failure=failed.update,
                afresh=afresh, relabel=relabel, accept=accept, set_aside=tuple(set_aside or ()),
                back_to=back_to,
            )  # fmt: skip
    except Exception as error:
        if as_json:
            print(json.dumps(failed or {"outcome": "failed", "error": explain(error)}))
        raise
    print_record(record, as_json)


def history(
    pipeline: Annotated[
        str, typer.Argument(metavar="PIPELINE", help="A pipeline's YAML file, or its output folder.")
    ],
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """List the firings of PIPELINE: outcome, rows, error, drift and seconds."""
    from pkm_dask.pipeline.history import run_history

    print_history(run_history(pipeline, assignments or ()), as_json)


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
