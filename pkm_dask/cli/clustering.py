"""The subcommands that read data or results."""

from typing import Annotated, Any

import typer

from pkm_dask.cli.flags import GivenSettings, with_shared_flags
from pkm_dask.cli.output import AsJson, print_dry_run, print_summary, watching
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.errors import InputError
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import DEFAULT_CHECKPOINT_SECONDS, MAP_SETTINGS, Settings, parse_k

Source = Annotated[
    str, typer.Argument(metavar="INPUT", help="A file, Zarr store, folder, quoted glob or URL.")
]
ResultPath = Annotated[str, typer.Argument(metavar="RESULT", help="A store that pkm fit wrote.")]
Probabilities = Annotated[
    bool,
    typer.Option(
        help="Write the rows-by-clusters probabilities, as by default, or not.", rich_help_panel="Output"
    ),
]


def output_option(text: str) -> Any:
    return typer.Option("--output", "-o", metavar="PATH", help=text)


def _with_option(group: str) -> Any:
    text = "Add columns of the input, as --columns names them: '*' is all. Repeat it for more."
    return typer.Option("--with", help=text, metavar="COLUMNS", rich_help_panel=group)


@with_shared_flags
def fit(
    source: Source,
    *,
    k: Annotated[
        str, typer.Option("-k", metavar="K", help="The number of clusters, or a range such as 2:12.")
    ],
    output: Annotated[str, output_option("The Zarr store to write.")],
    given: GivenSettings,
    probabilities: Probabilities = True,
    checkpoint_every: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            help="The time between checkpoints; 0 is every step.",
            rich_help_panel="Output",
        ),
    ] = DEFAULT_CHECKPOINT_SECONDS,
    is_dry: Annotated[
        bool,
        typer.Option(
            "--dry-run",
            help="Only print the route, the workers that it can use, and the memory.",
            rich_help_panel="Output",
        ),
    ] = False,
    as_json: AsJson = False,
    read: ReadOptions,
    cluster: ClusterOptions,
) -> None:
    """Cluster the rows of INPUT. If interrupted, the same command resumes."""
    first_k, last_k = parse_k(k)
    settings, is_silent = Settings(first_k, **given), given.keys().isdisjoint(MAP_SETTINGS)
    with watching() as listener:
        from pkm_dask.jobs.dry_run import dry_run
        from pkm_dask.jobs.fit import FitJob, run_fit

        job = FitJob(
            source, output, settings, last_k, read, cluster, probabilities, checkpoint_every, is_silent
        )
        summary = (dry_run if is_dry else run_fit)(job, listener)
    if not is_dry:
        print_summary(summary, as_json)
        return
    print_dry_run(summary, as_json)
    if not summary["fits"]:
        raise InputError(summary["shortage"])


@with_shared_flags
def ingest(
    source: Source,
    *,
    output: Annotated[str, output_option("The Zarr store to write.")],
    as_json: AsJson = False,
    read: ReadOptions,
    cluster: ClusterOptions,
) -> None:
    """Convert INPUT to a checksummed Zarr store, which fits then read in place."""
    with watching() as listener:
        from pkm_dask.jobs.ingest import run_ingest

        summary = run_ingest(source, output, read, cluster, listener)
    print_summary(summary, as_json, "Data set")


@with_shared_flags
def predict(
    result: ResultPath,
    source: Source,
    *,
    output: Annotated[str, output_option("A Zarr store, or a table ending in .csv, .parquet or .xlsx.")],
    with_columns: Annotated[list[str] | None, _with_option("Output")] = None,
    column_major: Annotated[
        bool | None,
        typer.Option(
            help="Whether the model's pixels run down each column first, as MATLAB's do.",
            rich_help_panel="Images",
        ),
    ] = None,
    top: Annotated[
        int | None,
        typer.Option(metavar="N", help="Add each row's N nearest centres.", rich_help_panel="Output"),
    ] = None,
    nearest: Annotated[
        bool,
        typer.Option(
            "--nearest",
            help="Give each row its nearest centre, without prices or trimming.",
            rich_help_panel="Output",
        ),
    ] = False,
    probabilities: Probabilities = True,
    as_json: AsJson = False,
    read: ReadOptions,
    cluster: ClusterOptions,
) -> None:
    """Label the rows of INPUT with the centres of RESULT, reading them as its fit did."""
    with watching() as listener:
        from pkm_dask.jobs.predict import run_predict

        summary = run_predict(
            result, source, output, read, cluster, listener, probabilities=probabilities, top=top,
            columns=tuple(with_columns or ()), column_major=column_major, nearest=nearest,
        )  # fmt: skip
    print_summary(summary, as_json)


def evaluate(result: ResultPath, as_json: AsJson = False) -> None:
    """Check every chunk of RESULT, and compute its metrics."""
    with watching():
        from pkm_dask.jobs.evaluate import run_evaluate

        summary = run_evaluate(result)
    print_summary(summary, as_json)


def _export_option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Content")


def export(
    result: ResultPath,
    output: Annotated[
        str,
        output_option(
            "A .csv, .parquet or .xlsx file, .tif for a raster's labels, or a folder for --by-cluster."
        ),
    ],
    memberships: Annotated[
        bool, _export_option("--memberships", "Add each row's share in every cluster.")
    ] = False,
    source: Annotated[bool, _export_option("--source", "Add the file that each row came from.")] = False,
    columns: Annotated[list[str] | None, _with_option("Content")] = None,
    moved_to: Annotated[
        str | None, _export_option("--input", "Where the input is now, if it has moved.", "INPUT")
    ] = None,
    centers: Annotated[bool, _export_option("--centers", "Write the centres in place of the rows.")] = False,
    by_cluster: Annotated[
        bool, _export_option("--by-cluster", "Write a folder of Parquet, by cluster and nearest first.")
    ] = False,
    vectors: Annotated[bool, _export_option("--vectors", "Add the input's vectors, in Parquet.")] = False,
    nearest: Annotated[
        int | None, _export_option("--nearest", "Keep the nearest N rows of each cluster.", "N")
    ] = None,
    sample: Annotated[
        int | None, _export_option("--sample", "Keep N rows in all, drawn evenly from the clusters.", "N")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write each row's id, label, distance and margin as a table."""
    options = ExportOptions(
        memberships, source, tuple(columns or ()), moved_to, centers, by_cluster, vectors, nearest, sample
    )
    with watching() as listener:
        from pkm_dask.jobs.export.job import run_export

        summary = run_export(result, output, options, listener)
    print_summary(
        summary, as_json, "Raster" if output.lower().endswith(FORMATS["geotiff"].suffixes) else "Table"
    )
