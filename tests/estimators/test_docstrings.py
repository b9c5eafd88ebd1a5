"""The public docstrings: their examples run, and they cover every parameter."""

import doctest
import inspect
import re

import pytest

from pkm_dask import FuzzyCMeans, PKMeans

METHODS = [
    name
    for name, member in inspect.getmembers(PKMeans, callable)
    if not name.startswith("_") and member.__module__.startswith("pkm_dask")
]


def section(documented, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)", inspect.getdoc(documented), re.M | re.S)
    return found[1] if found else ""


def listed(documented):
    heads = re.findall(r"^(\w[\w, ]*?)(?: :|$)", section(documented, "Parameters"), re.M)
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("kind", [PKMeans, FuzzyCMeans])
def test_the_examples_give_what_they_show(kind):
    examples = doctest.DocTestParser().get_doctest(section(kind, "Examples"), {}, kind.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert (outcome.failed, outcome.attempted > 3) == (0, True)


@pytest.mark.parametrize("kind", [PKMeans, FuzzyCMeans])
def test_a_class_lists_every_parameter(kind):
    assert listed(kind) == set(kind().get_params())


@pytest.mark.parametrize("name", METHODS)
def test_a_method_lists_its_parameters_and_what_it_returns(name):
    method = getattr(PKMeans, name)
    assert listed(method) == set(inspect.signature(method).parameters) - {"self"}
    assert section(method, "Returns").strip()


def test_the_methods_were_found():
    assert {"fit", "predict", "transform", "save", "load"} < set(METHODS)
