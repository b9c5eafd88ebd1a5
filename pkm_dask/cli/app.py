"""The subcommands, in the order of the help."""

from collections.abc import Callable
from typing import Annotated

import typer

from pkm_dask import __version__
from pkm_dask.cli import clustering, operations, paper
from pkm_dask.cli.help import Command, Group

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)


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


_EXAMPLES: dict[Callable[..., None], list[str]] = {
    clustering.fit: [
        "pkm fit rows.csv -k 5 --label kind --standardize -o result.zarr",
        "pkm fit customers.csv -k 2:8 --categorical auto --missing impute --standardize -o result.zarr",
        "pkm fit 'shards/*.parquet' -k 256 --workers 4 --memory-limit 2GiB -o result.zarr",
    ],
    clustering.ingest: ["pkm ingest rows.csv --label kind -o data.zarr"],
    clustering.predict: ["pkm predict result.zarr new_rows.csv -o labels.csv"],
    clustering.evaluate: ["pkm evaluate result.zarr --json"],
    clustering.export: [
        "pkm export result.zarr --source --with name,price -o labels.parquet",
        "pkm export result.zarr --by-cluster --vectors -o clusters",
        "pkm export result.zarr --centers -o centres.csv",
    ],
    operations.report: ["pkm report result.zarr --image-shape 32x32 -o report.html"],
    operations.run: ["pkm run pipelines/demo.yaml --workers 2", "pkm run nightly.yaml --set-aside day42.csv"],
    operations.history: ["pkm history nightly.yaml"],
    operations.schedule: ["pkm schedule pipelines/nightly.yaml --for systemd -o units"],
    operations.compile: ["pkm compile"],
    paper.paper: ["pkm paper sets --experiment quality --quick -o figures"],
}
for command, examples in _EXAMPLES.items():
    app.command(cls=Command, epilog="\n".join(examples))(command)
