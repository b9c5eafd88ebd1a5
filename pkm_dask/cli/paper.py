"""The subcommand that repeats the paper's experiments."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from pkm_dask.cli.clustering import output_option
from pkm_dask.cli.output import watching


def paper(
    folder: Annotated[
        Path,
        typer.Argument(metavar="FOLDER", help="Holds NAME.csv.gz files, each with a column called label."),
    ],
    output: Annotated[Path, output_option("The folder for a table and a plot of each experiment.")],
    experiment: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="robustness, quality, descent, iterations or speed. Repeat it for more."
        ),
    ] = None,
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME", help="A set to use in place of the paper's. Repeat it for more."
        ),
    ] = None,
    starts: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Starts on each artificial layout. The paper has 1000."),
    ] = None,
    exact_limit: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The largest rows x (k - 1) for which the paper's solvers run."
        ),
    ] = None,
    cell_minutes: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Leave a cell empty if its runs would take longer. By default 60."
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few runs and low limits, as a trial.")] = False,
) -> None:
    """Repeat the five experiments of the Probabilistic K-Means paper on the sets in FOLDER."""
    with watching() as listener:
        from pkm_dask.experiments.methods import FULL, QUICK
        from pkm_dask.experiments.run import run_experiments

        limits = QUICK if quick else FULL
        limits = replace(limits, starts=starts or limits.starts)
        if exact_limit:
            limits = replace(limits, exact_limit=exact_limit, agp_constraints=max(exact_limit // 6, 500))
        if cell_minutes:
            limits = replace(limits, cell_seconds=60 * cell_minutes)
        tables = run_experiments(folder, output, experiment or (), sets or (), limits, listener)
    for name, table in tables.items():
        print(
            name, table.fillna("").to_string(index=False, float_format="{:.7g}".format), sep="\n", end="\n\n"
        )
    print(f"Tables and plots: {output}")
