import re

import pytest
import typer
from typer.testing import CliRunner

from pkm_dask.cli.app import app
from tests.test_docs import parse, pkm_calls

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_every_flag_in_plain_words_and_its_examples_parse(name):
    text = CliRunner().invoke(app, [name, "--help"], prog_name="pkm").output
    assert not re.search(r"[<>{}]|None", text)
    assert all(flag in text for each in COMMANDS[name].params for flag in each.opts if flag.startswith("-"))
    examples = list(pkm_calls(text.partition("Examples:")[2]))
    assert {arguments[0] for arguments in examples} == {name}
    for arguments in examples:
        parse(arguments)
