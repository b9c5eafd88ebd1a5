"""The subcommands that read data or results."""

from typing import Annotated, Any

import typer

from pkm_dask.cli.flags import with_shared_flags
from pkm_dask.cli.output import AsJson, print_summary, watching
from pkm_dask.clusters.options import ClusterOptions
from pkm_dask.jobs.export.options import ExportOptions
from pkm_dask.readers.catalog import FORMATS
from pkm_dask.readers.options import ReadOptions
from pkm_dask.settings import (
    DEFAULT_CHECKPOINT_SECONDS,
    DEFAULT_FUZZINESS,
    DEFAULT_LANDMARKS,
    DEFAULT_STEP_SIZE,
    DEFAULT_TOL,
    EffortName,
    KernelName,
    Metric,
    Settings,
    Solver,
    parse_k,
)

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


def _solver_option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Solver")


def _map_option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Feature maps")


@with_shared_flags
def fit(
    source: Source,
    *,
    k: Annotated[
        str, typer.Option("-k", metavar="K", help="The number of clusters, or a range such as 2:12.")
    ],
    output: Annotated[str, output_option("The Zarr store to write.")],
    effort: Annotated[
        EffortName,
        typer.Option(metavar="LEVEL", help="fast, default or best: from the least time to the least error."),
    ] = "default",
    standardize: Annotated[
        bool, _map_option(None, "Give each feature mean 0 and variance 1.", "--standardize")
    ] = False,
    metric: Annotated[
        Metric | None,
        _map_option("NAME", "euclidean, as by default, or cosine: rows and centres get length 1."),
    ] = None,
    pca: Annotated[int | None, _map_option("N", "Cluster the first N principal components.")] = None,
    whiten: Annotated[
        bool, _map_option(None, "Give each principal component variance 1.", "--whiten")
    ] = False,
    kernel: Annotated[
        KernelName | None, _map_option("NAME", "rbf: cluster the features of that kernel.")
    ] = None,
    gamma: Annotated[
        float | None,
        _map_option(
            "G", "The kernel is exp(-G x squared distance). By default 1 / the median squared distance."
        ),
    ] = None,
    landmarks: Annotated[
        int | None,
        _map_option("N", f"The rows that the kernel's features come from. Default: {DEFAULT_LANDMARKS}."),
    ] = None,
    probabilities: Probabilities = True,
    checkpoint_every: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            help="The time between checkpoints; 0 is every step.",
            rich_help_panel="Output",
        ),
    ] = DEFAULT_CHECKPOINT_SECONDS,
    as_json: AsJson = False,
    solver: Annotated[
        Solver,
        _solver_option("NAME", "batched; the paper's fmsagp, msagp or agp; or fcm, for fuzzy c-means."),
    ] = "batched",
    init: Annotated[
        str, _solver_option("START", "auto, random, sample, or an earlier result to start from.")
    ] = "auto",
    relocate: Annotated[
        bool | None,
        _solver_option(None, "Search for better centres. On for batched, unless it starts from a result."),
    ] = None,
    tol: Annotated[
        float, _solver_option("SHARE", "Stop when the objective falls by less than this share.")
    ] = DEFAULT_TOL,
    max_iter: Annotated[
        int | None,
        _solver_option(
            "N", "Stop after this many iterations: by default 1000, and no limit for the paper's solvers."
        ),
    ] = None,
    seed: Annotated[int, _solver_option("N", "The same seed gives the same bits.")] = 0,
    step_size: Annotated[float, _solver_option("T", "The step length of agp.")] = DEFAULT_STEP_SIZE,
    m: Annotated[
        float, _solver_option("M", "The fuzziness of fcm, above 1.", "--fuzziness", "-m")
    ] = DEFAULT_FUZZINESS,
    block_rows: Annotated[
        int | None, _solver_option("N", "Rows in a task. By default the shape decides.")
    ] = None,
    read: ReadOptions,
    cluster: ClusterOptions,
) -> None:
    """Cluster the rows of INPUT. If interrupted, the same command resumes."""
    first_k, last_k = parse_k(k)
    settings = Settings(
        first_k, solver, init, relocate, standardize, tol, max_iter, seed, step_size, m, block_rows, effort,
        metric or "euclidean", pca, whiten, kernel, gamma, landmarks,
    )  # fmt: skip
    is_silent = metric is None and not settings.map_settings
    with watching() as listener:
        from pkm_dask.jobs.fit import FitJob, run_fit

        job = FitJob(
            source, output, settings, last_k, read, cluster, probabilities, checkpoint_every, is_silent
        )
        summary = run_fit(job, listener)
    print_summary(summary, as_json)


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
    output: Annotated[str, output_option("A Zarr store, or a table ending in .csv or .parquet.")],
    probabilities: Probabilities = True,
    as_json: AsJson = False,
    read: ReadOptions,
    cluster: ClusterOptions,
) -> None:
    """Label the rows of INPUT with the centres of RESULT."""
    with watching() as listener:
        from pkm_dask.jobs.predict import run_predict

        summary = run_predict(result, source, output, read, cluster, listener, probabilities=probabilities)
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
        str, output_option("A file ending in .csv or .parquet, or .tif for a raster's labels.")
    ],
    memberships: Annotated[
        bool, _export_option("--memberships", "Add each row's share in every cluster.")
    ] = False,
    source: Annotated[bool, _export_option("--source", "Add the file that each row came from.")] = False,
    columns: Annotated[
        list[str] | None,
        _export_option(
            "--with", "Add columns of the input, as --columns names them. Repeat it for more.", "COLUMNS"
        ),
    ] = None,
    moved_to: Annotated[
        str | None, _export_option("--input", "Where the input is now, if it has moved.", "INPUT")
    ] = None,
    centers: Annotated[bool, _export_option("--centers", "Write the centres in place of the rows.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write each row's id, label, distance and margin as a table."""
    options = ExportOptions(memberships, source, tuple(columns or ()), moved_to, centers)
    with watching() as listener:
        from pkm_dask.jobs.export.job import run_export

        summary = run_export(result, output, options, listener)
    print_summary(
        summary, as_json, "Raster" if output.lower().endswith(FORMATS["geotiff"].suffixes) else "Table"
    )
