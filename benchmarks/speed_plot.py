"""Error against time, a panel for each workload."""

from pathlib import Path

from contenders import EFFORTS
from harness import Outcome, excess


def plot(results: dict[str, dict[str, Outcome]], path: Path) -> None:
    from matplotlib.figure import Figure

    n_rows = -(-len(results) // 2)
    figure = Figure((9, 0.8 + 2.7 * n_rows), layout="constrained")
    for place, (workload, outcomes) in enumerate(results.items(), 1):
        axes = figure.add_subplot(n_rows, 2, place)
        points = {
            name: (outcome[0], excess(outcome, outcomes[EFFORTS["default"]]))
            for name, outcome in outcomes.items()
            if outcome[1] is not None
        }
        ours = {effort: points[name] for effort, name in EFFORTS.items() if name in points}
        axes.plot(
            *zip(*ours.values(), strict=True), "o-", color="black", label=f"pkm-dask: {', '.join(ours)}"
        )
        for index, name in enumerate(name for name in outcomes if name not in EFFORTS.values()):
            if name in points:
                axes.plot(
                    *points[name], "o" if name.startswith("pkm") else "s", color=f"C{index}", label=name
                )
            else:
                axes.axvline(outcomes[name][0] * (1 + index / 25), color=f"C{index}", linestyle=":")
        axes.set_yscale("symlog", linthresh=1)
        axes.set(title=workload, xscale="log", xlabel="seconds", ylabel="SSE above the default, %")
        errors = [error for _, error in points.values()]
        low, high = axes.set_ylim(1.2 * min(errors) - 0.15, 1.5 * max(errors) + 0.1)
        ticks = [tick for tick in (-2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20, 50) if low <= tick <= high]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    legend = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    legend = {label: line for label, line in legend.items() if not label.startswith("_")}
    title = "A dotted line is a fit that was stopped unfinished."
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False, title=title)
    figure.savefig(path, dpi=90)
