"""Rules that are checked by reading the package's source."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pkm_dask"
MODULES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes())
    for path in sorted(PACKAGE.rglob("*.py"))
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
