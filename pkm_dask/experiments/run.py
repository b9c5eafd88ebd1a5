"""Run the chosen experiments, and write a table and a plot for each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from pkm_dask.errors import InputError
from pkm_dask.events import Listener, Notice, Stage
from pkm_dask.experiments import plots, trials
from pkm_dask.experiments.methods import Limits
from pkm_dask.experiments.runs import Runs
from pkm_dask.experiments.sets import LabelledSet, find_sets

Trial = Callable[[Sequence[LabelledSet], Runs], Iterator[trials.Line]]
EXPERIMENTS: dict[str, tuple[Trial, Callable[[pd.DataFrame], Any]]] = {
    "robustness": (trials.robustness, plots.robustness),
    "quality": (trials.quality, plots.quality),
    "descent": (trials.descent, plots.curves),
    "iterations": (trials.iterations, partial(plots.curves, scale="log")),
    "speed": (trials.speed, plots.speed),
}


def run_experiments(
    folder: Path, output: Path, names: Sequence[str], sets: Sequence[str], limits: Limits, listener: Listener
) -> dict[str, pd.DataFrame]:
    """Returns the tables. No `names` means all five experiments."""
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise InputError(f"There is no experiment {unknown[0]!r}. Choose from {', '.join(EXPERIMENTS)}.")
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file. Give a folder for the tables and plots.")
    data, runs, tables = find_sets(folder, sets), Runs(limits), dict[str, pd.DataFrame]()
    output.mkdir(parents=True, exist_ok=True)
    for name in dict.fromkeys(names or EXPERIMENTS):
        (trial, plot), lines = EXPERIMENTS[name], []
        # On sets this small, scikit-learn's threads cost more than they save.
        with threadpool_limits(1):
            for line in trial(data, runs):
                lines.append(line)
                listener(Stage(f"{name}: {line.get('set') or line['layout']}, {line['method']}"))
        table = pd.DataFrame(lines)
        skipped = [each.name for each in data if each.name not in set(table.get("set", ()))]
        if skipped and "layout" not in table:
            listener(Notice(f"{name}: left out {', '.join(skipped)}, as too large for agp."))
        if not lines:
            continue
        estimates = table.pop(trials.ESTIMATE) if trials.ESTIMATE in table else pd.Series(index=table.index)
        if estimates.isna().any():
            plot(table[estimates.isna()]).savefig(output / f"{name}.png", dpi=90)
        else:
            (output / f"{name}.png").unlink(missing_ok=True)
        made = {name: table.drop(columns=trials.CURVE, errors="ignore")}
        if estimates.notna().any():
            made[name][trials.ESTIMATE] = estimates.round()
        if name == "quality":
            made["comparison"] = trials.comparison(table)
        for title, each in made.items():
            each.to_csv(output / f"{title}.csv", index=False)
        tables |= made
    return tables
