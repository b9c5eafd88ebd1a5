"""How `make bench` rewrites the docs. Nothing is timed here, and no peer is imported."""

import importlib
import re
from pathlib import Path

import pytest

from tests.engine.test_peers import fit

ROOT = Path(__file__).parents[1]


def page_with(**blocks):
    marked = (f"<!-- bench:{name} -->\n\n{text}\n\n<!-- /bench:{name} -->" for name, text in blocks.items())
    return "# Fränti\n\n| by hand |\n\n" + "\nProse.\n".join(marked) + "\n\nThe end.\n"


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("bench")


@pytest.fixture
def page(tmp_path):
    return tmp_path / "page.md"


def test_only_the_marked_table_changes(bench, page):
    page.write_text(page_with(**{"speed-long": "| 1 |", "speed": "| 1 |", "last": "| 1 |"}), "utf-8")
    for table in ("| 2 |\n| 3 |", r"| \1 |"):
        bench.Block(page, "speed").rewrite(table)
        assert page.read_text("utf-8") == page_with(
            **{"speed-long": "| 1 |", "speed": table, "last": "| 1 |"}
        )


@pytest.mark.parametrize(
    "text",
    [
        page_with(other="| 1 |"),
        "<!-- bench:speed -->",
        "<!-- /bench:speed -->",
        "<!-- /bench:speed -->\n<!-- bench:speed -->",
        2 * page_with(speed="| 1 |"),
    ],
    ids=["absent", "not closed", "not opened", "reversed", "twice"],
)
def test_a_missing_or_unclear_marker_is_an_error(bench, page, text):
    page.write_text(text, "utf-8")
    with pytest.raises(bench.MarkerError, match="bench:speed"):
        bench.Block(page, "speed").rewrite("| 2 |")
    assert page.read_text("utf-8") == text


def test_the_docs_have_exactly_the_markers_that_are_written(bench, tmp_path):
    benchmarks = bench.all_benchmarks(ROOT, tmp_path, tmp_path).values()
    written = {bench.readme_block(ROOT), *(each.block for each in benchmarks)}
    for block in written:
        block.check()
    assert written == {
        bench.Block(page, name)
        for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))
        for name in re.findall(r"<!-- bench:(\S+) -->", page.read_text("utf-8"))
    }


def meets(targets):
    targets.at_most("seconds", 1, 2)
    return "| new |"


def misses(targets):
    targets.at_most("seconds", 3, 2)
    return "| new |"


def fails(targets):
    raise SystemExit("broken")


@pytest.mark.parametrize(
    ("first", "status", "summary", "tables"),
    [
        (meets, 0, "Rewrote the table in", ["new", "new", "new", "new"]),
        (misses, 1, "MISSED seconds: 3", ["new", "new", "new", "new"]),
        (fails, 1, "FAILED", ["old", "new", "new", "old"]),
        (None, 0, "keeps the figures", ["old", "new", "new", "old"]),
    ],
)
def test_a_run_goes_on_and_never_mixes_runs(bench, page, monkeypatch, capsys, first, status, summary, tables):
    page.write_text(page_with(**dict.fromkeys([*bench.HEADLINE, "headline"], "| old |")), "utf-8")
    monkeypatch.setattr(bench.machine, "describe", lambda libraries: "A machine.")
    monkeypatch.setattr(bench.doc_tables, "headline", lambda *results: results[0])
    benchmarks = {
        name: bench.Benchmark(measure, str, bench.Block(page, name), ())
        for name, measure in zip(bench.HEADLINE, (first, meets, meets), strict=True)
        if measure
    }
    assert bench.run(benchmarks, bench.Block(page, "headline")) == status
    assert summary in capsys.readouterr().out.partition("## Summary")[2]
    text = page.read_text("utf-8")
    assert re.findall(r"\| (old|new) \|", text) == tables
    assert text.count("A machine.") == tables.count("new")
    assert text.count("**Missed targets:** seconds: 3") == (first is misses)


@pytest.mark.parametrize(("n_cores", "seconds"), [(9, 6), (1, 9)])
def test_a_timeline_waits_for_steps_places_and_cores(monkeypatch, n_cores, seconds):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    timeline = importlib.import_module("layout_model").Timeline()
    first = timeline.add(1, "driver")
    steps = [timeline.add(length, place, first) for length, place in ((2, "a"), (2, "a"), (3, "b"))]
    timeline.add(1, None, *steps)
    assert timeline.length(n_cores) == pytest.approx(seconds)


def test_a_recorded_fit_is_the_real_fit_with_its_work_spread(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    recorder = importlib.import_module("recording").Recorder(4)
    assert fit("merges", executor=recorder).bits() == fit("merges").bits()
    jobs = [job for event in recorder.finished() for job in event.jobs]
    assert {job.worker for job in jobs} == {0, 1, 2, 3}
    assert all(part.seconds > 0 for job in jobs if job.rounds for part in job.rounds[0].parts)
    assert any(job.rounds for job in jobs)
