"""The subcommands, in the order of the help."""

from typing import Annotated

import typer

from pkm_dask import __version__
from pkm_dask.cli import clustering, operations, paper

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pkm-dask {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """Probabilistic K-Means on Dask and Zarr, for data that outgrows memory."""


for command in (
    clustering.fit,
    clustering.ingest,
    clustering.predict,
    clustering.evaluate,
    clustering.export,
    operations.report,
    operations.run,
    operations.schedule,
    paper.paper,
):
    app.command()(command)
