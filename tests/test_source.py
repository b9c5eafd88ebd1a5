"""Rules that are checked by reading the package's source."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pkm_dask"
MODULES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes())
    for path in sorted(PACKAGE.rglob("*.py"))
}
KERNELS = {name: module for name, module in MODULES.items() if name.startswith("kernels/")}
COMPILERS = {"kernel", "loop", "addressed", "addressed_loop", "linked", "inner", "inlined"}
ARRAYS = {"Array", "Matrix", "SparseRows"}
# Extras that a user installs for a feature, as opposed to those for work on the project.
FEATURES = ("s3", "http", "sftp", "geo", "delta", "ssh", "slurm", "kubernetes")
CALLERS_OWN = {
    "polars": "only for set_output(transform='polars')",
    "hdf5plugin": "only if it is there, for its filters",
}


def imports_of(module):
    """The full name of all that it imports, within functions too, and the name that each is given."""
    for node in ast.walk(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, alias.asname or alias.name) for alias in node.names)


def uses_numbas_internals(module):
    names = [name for name, _ in imports_of(module)]
    names += [ast.unparse(node) for node in ast.walk(module) if isinstance(node, ast.Attribute)]
    return any("numba.core." in f"{name}." for name in names)


def test_one_module_uses_numbas_internals():
    assert [name for name in MODULES if uses_numbas_internals(MODULES[name])] == ["kernels/jit/internals.py"]


def compiled_functions():
    """Those with a decorator of `COMPILERS`, and those that some module passes to one."""
    calls = [node for module in KERNELS.values() for node in ast.walk(module) if isinstance(node, ast.Call)]
    passed = {ast.unparse(call.args[0]) for call in calls if ast.unparse(call.func) in COMPILERS}
    return [
        (name, node)
        for name, module in KERNELS.items()
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef)
        and (node.name in passed or COMPILERS & set(map(ast.unparse, node.decorator_list)))
    ]


def names_in(*nodes):
    return {part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)}


def test_kernels_use_nothing_of_ours_that_the_caches_digest_leaves_out():
    found = []
    for name, function in compiled_functions():
        outside = {
            given
            for full, given in imports_of(KERNELS[name])
            if full.startswith("pkm_dask.") and not full.startswith("pkm_dask.kernels.")
        }
        found += [f"{name}: {function.name} uses {used}" for used in outside & names_in(*function.body)]
    assert found == []


def array_types():
    """The names that stand for arrays or for plain tuples of them."""
    statements = [node for module in MODULES.values() for node in module.body if isinstance(node, ast.Assign)]
    aliases = [node for node in statements if ast.unparse(node.value).startswith("tuple[")]
    return ARRAYS | {ast.unparse(node.targets[0]) for node in aliases if ARRAYS & names_in(node.value)}


def named_tuples():
    for name, module in KERNELS.items():
        for node in module.body:
            if isinstance(node, ast.ClassDef) and "NamedTuple" in names_in(*node.bases):
                yield name, node


def public_functions():
    for name, module in KERNELS.items():
        classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
        for node in (node for scope in (module, *classes) for node in scope.body):
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                yield name, node


def arguments_of(function, types):
    arguments = [node for node in ast.walk(function.args) if isinstance(node, ast.arg) and node.annotation]
    return [argument.arg for argument in arguments if types & names_in(argument.annotation)]


def test_every_kernel_says_what_it_does():
    compiled = compiled_functions()
    assert {"_reassign", "lesser", "aligned_zeros"} <= {function.name for _, function in compiled}
    assert [
        f"{name}: {function.name}" for name, function in compiled if not ast.get_docstring(function)
    ] == []


def test_kernels_and_their_wrappers_give_each_arrays_shape_and_say_what_they_write():
    arrays, faults = array_types(), []
    holders = arrays | {node.name for _, node in named_tuples() if arrays & names_in(node)}
    assert {"Totals", "Entries", "Tile"} <= holders
    for name, function in dict.fromkeys([*compiled_functions(), *public_functions()]):
        details = " ".join((ast.get_docstring(function) or "").split("\n")[1:])
        lacking = [each for each in arguments_of(function, arrays) if not re.search(rf"\b{each} \(", details)]
        if arguments_of(function, holders) and not re.search(r"\bWrites .+\.", details):
            lacking.append('"Writes"')
        faults += [f"{name}: {function.name} lacks {each}" for each in lacking]
    assert faults == []


def test_named_tuples_give_each_arrays_shape():
    faults = [
        f"{name}: {node.name}.{field.target.id}"
        for name, node in named_tuples()
        for field, following in zip(node.body, [*node.body[1:], ast.Pass()], strict=True)
        if isinstance(field, ast.AnnAssign)
        and ARRAYS & names_in(field.annotation)
        and not re.match(r"""['"]\(""", ast.unparse(following))
    ]
    assert faults == []


def distribution_name(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = [line for extra in FEATURES for line in project["optional-dependencies"][extra]]
    declared, providers = (
        set(map(distribution_name, project["dependencies"] + optional)),
        packages_distributions(),
    )
    imported = {name.partition(".")[0] for module in MODULES.values() for name, _ in imports_of(module)}
    undeclared = {
        name
        for name in imported - {"pkm_dask", *sys.stdlib_module_names}
        if declared.isdisjoint(map(distribution_name, providers.get(name, [name])))
    }
    assert undeclared == set(CALLERS_OWN)
