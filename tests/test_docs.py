"""Every example in the README and the docs is run, every link resolves, and the whole stays short.

A page's ``python`` blocks, and the ``$`` lines of its ``console`` blocks, run in order in an empty folder.
An ``sh`` block needs outside data or systems, so its ``pkm`` lines are only parsed. So is a ``py`` block,
which is for another system, such as Airflow, and may not use our Python API.

Output that a page shows must be what is printed, with ``...`` for lines left out. A command's output stands
below it, and that of a ``python`` block in an ``output`` block after it.
"""

import contextlib
import io
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
HERE_DOCUMENT = re.compile(r"<<-?\s*['\"]?(\w+)")
# Spellings under which an example would escape these tests.
UNCHECKED = {"python3", "pycon", "bash", "shell", "zsh"}
LINK = re.compile(r"\]\(([^)\s]+)\)")
MOST_WORDS = 25_000


def blocks_of(page, *languages):
    """The language, the number of the first line and the text of each such block."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[1], text.count("\n", 0, found.start(2)) + 1, textwrap.dedent(found[2]))
        for found in FENCE.finditer(text)
        if found[1] in languages
    ]


def commands_of(console):
    """Each command, and the lines below it. One goes on after a backslash, or through a here-document."""
    assert console.startswith("$ "), "a console block starts with a $ line"
    commands, lines = [], iter(console.splitlines())
    for line in lines:
        if not line.startswith("$ "):
            commands[-1][1].append(line)
            continue
        command = line[2:]
        while command.endswith("\\"):
            command += "\n" + next(lines)
        if opened := HERE_DOCUMENT.search(command):
            command = "\n".join([command, *itertools.takewhile(opened[1].__ne__, lines), opened[1]])
        commands.append((command, []))
    return commands


def check_output(shown, printed):
    pattern = "".join(r"(?:.*\n)*" if line == "..." else re.escape(line) + r" *\n" for line in shown)
    assert re.fullmatch(pattern, printed), f"the page shows other output than this:\n{printed}"


def run_here(page):
    namespace, printed = {"__name__": "__main__"}, ""
    for language, line, text in blocks_of(page, "python", "output", "console"):
        print(f"--- {page.name}:{line}", file=sys.stderr, flush=True)
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile("\n" * (line - 1) + text, str(page), "exec"), namespace)
            printed = stream.getvalue()
        elif language == "output":
            check_output(text.splitlines(), printed)
        else:
            for command, shown in commands_of(text):
                shell = ["bash", "-e", "-o", "pipefail", "-c", command]
                done = subprocess.run(shell, check=True, stdout=subprocess.PIPE, text=True)
                if shown:
                    check_output(shown, done.stdout)


def run_page(page, folder):
    """In a process of its own, so that a page's clients and settings end with it."""
    for shipped in ("pipelines", "cluster_config"):
        if (ROOT / shipped).is_dir():
            shutil.copytree(ROOT / shipped, folder / shipped)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg", "AWS_EC2_METADATA_DISABLED": "true"}
    return subprocess.run(
        [sys.executable, __file__, page],
        cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900,
    )  # fmt: skip


def pkm_calls(shell):
    """The arguments of each call of pkm. A shell variable stands for some valid value."""
    for line in shell.replace("\\\n", " ").splitlines():
        if not re.search(r"\bpkm\s", line):
            continue
        lexer = shlex.shlex(re.sub(r"\s\d(?=>)", " ", line), posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        for _, words in itertools.groupby(lexer, lambda word: not word.strip("();<>|&")):
            call = list(itertools.dropwhile(lambda word: word.rpartition("/")[2] != "pkm", words))
            if call[1:]:
                yield ["1" if word.startswith("$") else word for word in call[1:]]


def parse(arguments):
    """Raises the command's own usage error."""
    import typer

    from pkm_dask.cli.app import app

    group, (name, *rest) = typer.main.get_command(app), arguments
    command, rest = (group.commands[name], rest) if name in group.commands else (group, arguments)
    assert command is not group or name.startswith("-"), f"pkm has no subcommand {name}"
    try:
        command.make_context(name, rest)
    except typer.Exit as stop:
        assert stop.exit_code == 0  # noqa: PT017


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in LINK.findall(prose_of(page)):
        if "://" in link:
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            yield link


def pages_with(*languages):
    pages = [page for page in PAGES if blocks_of(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("python", "console")
def test_examples_run(page, tmp_path):
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stderr[-4000:]


@pages_with("sh")
def test_commands_parse(page):
    for _, line, text in blocks_of(page, "sh"):
        for arguments in pkm_calls(text):
            print(f"{page.name}:{line}: pkm {shlex.join(arguments)}")
            parse(arguments)


@pages_with("py")
def test_code_for_other_systems_parses(page):
    for _, line, text in blocks_of(page, "py"):
        compile("\n" * (line - 1) + text, str(page), "exec")
        assert "pkm_dask" not in text, "mark the block as python, so that it is run"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_the_docs_stay_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < MOST_WORDS


def test_a_broken_link_is_caught(tmp_path):
    (tmp_path / "other.md").write_text("## The `fit`, again\n```sh\n# comment\n```\n")
    good = ["other.md", "other.md#the-fit-again", "#top", "https://example.org/a#b"]
    bad = ["gone.md", "gone.png", "other.md#top", "other.md#comment", "#the-fit-again"]
    (page := tmp_path / "page.md").write_text("# Top\n" + " ".join(f"[a\nb]({link})" for link in good + bad))
    assert list(broken_links(page)) == bad


def test_no_example_hides_under_another_language():
    assert [(page.name, *block[:2]) for page in PAGES for block in blocks_of(page, *UNCHECKED)] == []


@pytest.mark.parametrize(
    ("last_block", "passes"),
    [
        ("python\nassert open(name).read() == 'two\\n'", True),
        ("python\nassert open(name).read() == 'one'", False),
        ("console\n$ grep \\\n  two note\ntwo", True),
        ("console\n$ cat note\none", False),
        ("console\n$ seq 5\n1\n...\n4\n...", True),
        ("console\n$ seq 3\n1\n3", False),
        ("python\nprint(name)\n```\n```output\nnote", True),
        ("python\nprint(name)\n```\n```output\nnot", False),
        ("console\n$ grep one note | cat\n$ true", False),
    ],
)
def test_a_broken_example_is_caught(tmp_path, last_block, passes):
    blocks = ["python\nname = 'note'", "console\n$ cat > note <<'END'\ntwo\nEND", last_block]
    (page := tmp_path / "page.md").write_text("".join(f"```{block}\n```\n" for block in blocks))
    assert (run_page(page, tmp_path).returncode == 0) == passes


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A=1 pkm fit a.csv -k $K \\\n -o b.zarr --sead 1 2> log", "--sead"),
        ("true && pkm fits a.csv", "no subcommand fits"),
        ("pkm fit a.csv -k 3 -o b.zarr --solver best # comment", "best"),
    ],
)
def test_a_broken_command_is_caught(line, message):
    (arguments,) = pkm_calls(line)
    with pytest.raises(Exception, match=message):
        parse(arguments)


if __name__ == "__main__":
    run_here(Path(sys.argv[1]))
