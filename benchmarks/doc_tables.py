"""The benchmarks' results as the Markdown of the README and of the performance page."""

from collections.abc import Sequence

import quality
import speed
import storage
from contenders import E_MEANS, EFFORTS
from harness import Outcome, excess, table
from workloads import WORKLOADS

_OURS = EFFORTS["default"]
_TITLES = {
    EFFORTS["fast"]: "pkm-dask, `fast`",
    EFFORTS["best"]: "pkm-dask, `best`",
    speed.ON_CLUSTER: "pkm-dask, cluster",
    **{name: f"e-means, {n_passes} passes" for n_passes, name in E_MEANS.items()},
    "lance": "Lance",
    "minibatch": "`MiniBatchKMeans`",
    "intelex": "intelex `KMeans`",
    "scikit-learn": "`KMeans`",
    "scikit-learn-x10": "`KMeans`, 10 starts",
}
_SHOWN_SETS = ("epileptic", "yaleb_2000x600", "yaleb_ext_32x32", "birch1")


def _title(name: str) -> str:
    title = _TITLES.get(name, name)
    return f"**{title}**" if name.startswith(_OURS) else title


def _seconds(seconds: float) -> str:
    return f"{seconds:.2f}" if seconds < 10 else f"{seconds:.1f}"


def _timing(outcome: Outcome | str, ours: Outcome, unit: str = "") -> str:
    """The seconds, and in brackets the SSE against ours, or why there are none."""
    if isinstance(outcome, str):
        return outcome
    if outcome[1] is None:
        return f"stopped at {outcome[0]:g}{unit}" if unit else "stopped"
    cell = _seconds(outcome[0]) + unit
    return cell if outcome is ours else f"{cell} ({excess(outcome, ours):+z.2f}%)"


def _least_in_bold(values: Sequence[float], form: str) -> list[str]:
    cells, least = [format(value, form) for value in values], format(min(values), form)
    return [f"**{cell}**" if cell == least else cell for cell in cells]


def from_storage(results: storage.Results) -> str:
    cases = results.values()
    titles = {"minibatch": "`MiniBatchKMeans.partial_fit`"}
    rows = [
        ["Reading the bytes once", *(_seconds(case.read_seconds) for case in cases)],
        ["**`pkm fit`**", *(_timing(case.ours, case.ours) for case in cases)],
        ["Its reads of the data", *(f"{case.n_reads:.0f}" for case in cases)],
        *(
            [titles.get(peer, peer), *(_timing(case.peers[peer], case.ours) for case in cases)]
            for peer in storage.PEERS
        ),
    ]
    return table(["", *(f"`{name}`, K = {WORKLOADS[name].k}" for name in results)], rows)


def error(results: quality.Results) -> str:
    each = results.sets.values()
    rows = [
        [
            f"**Mean of the {len(results.sets[_OURS])}**",
            *_least_in_bold([s.excess.mean() for s in each], "z.3f"),
        ],
        ["Worst set", *_least_in_bold([s.excess.max() for s in each], "z.3f")],
        *([f"`{name}`", *_least_in_bold([s.excess[name] for s in each], "z.3f")] for name in _SHOWN_SETS),
        ["Time, s", *_least_in_bold([s.seconds.sum() for s in each], ".1f")],
    ]
    return (
        f"{table(['', *map(_title, results.sets)], rows)}\n\n"
        f"Each [artificial layout](paper.md) is recovered from at least "
        f"{min(results.recovered.values()):,} of {results.n_starts:,} starts."
    )


def in_memory(results: speed.Results) -> str:
    cases = results.values()
    rows = [
        [_title(name), *(_timing(case[name], case[_OURS]) for case in cases)] for name in next(iter(cases))
    ]
    return table(["", *(speed.title(name, "`") for name in results)], rows)


def headline(stored: storage.Results, errors: quality.Results, timings: speed.Results) -> str:
    """The README's table: a case of each kind, and of the rest the one with the least lead over `KMeans`."""

    def error_of(name: str) -> str:
        sets = errors.sets[name]
        return f"{sets.excess.mean():z.3f}% in {sets.seconds.sum():.1f} s"

    def timing_row(kind: str, name: str) -> list[str]:
        case = timings[name]
        ours, fast, kmeans, faiss = (
            _timing(case[each], case[_OURS], " s")
            for each in (_OURS, EFFORTS["fast"], "scikit-learn", "faiss")
        )
        return [f"{kind}: {speed.title(name, '`')}", f"{ours}; `fast`: {fast}", kmeans, f"faiss: {faiss}"]

    large = stored["eeg_large"]
    leads = {
        name: case["scikit-learn"][0] / case[_OURS][0]
        for name, case in timings.items()
        if name not in ("eeg", "glove")
    }
    rows = [
        [
            f"**From storage**: {large.n_bytes / 2**30:.0f} GiB, in 2 GiB of memory",
            f"{_timing(large.ours, large.ours, ' s')}, {large.n_reads:.0f} reads",
            f"`partial_fit`: {_timing(large.peers['minibatch'], large.ours, ' s')}",
            f"dask-ml: {_timing(large.peers['dask-ml'], large.ours, ' s')}",
        ],
        [
            f"**Error** above the best known, on {len(errors.sets[_OURS])} public sets",
            error_of(_OURS),
            f"{error_of('scikit-learn')}; ten starts: {error_of('scikit-learn-x10')}",
            f"faiss: {error_of('faiss')}",
        ],
        timing_row("**In memory**", "eeg"),
        timing_row("**In memory**", min(leads, key=leads.__getitem__)),
        timing_row("**Many clusters**", "glove"),
    ]
    return table(["", "pkm-dask", "scikit-learn", "Another peer"], rows)
