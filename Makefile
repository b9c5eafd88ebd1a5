PYTHON ?= python3
NEWEST_PYTHON ?= python3.15
BIN := .venv/bin

# Many tests start the command in a process of its own, which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

# Both suites, in an environment of their own.
define test_versions
	$(BIN)/uv venv --clear --python $(1) .venv/$@
	$(BIN)/uv pip install --python .venv/$@ $(2) --editable '.[test]'
	.venv/$@/bin/pytest --numprocesses 2 --dist loadfile $(3)
endef

.PHONY: demo test test-slow soak test-oldest test-newest lint

demo: .venv/installed
	$(BIN)/pkm run pipelines/demo.yaml

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not slow'

test-slow: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

soak: .venv/installed-test
	$(BIN)/pytest --capture no tests/reliability/soak.py

# These old libraries get the newest of their own dependencies, which deprecate what they call.
test-oldest: .venv/installed-versions
	$(call test_versions,$(PYTHON),--resolution lowest-direct,-W ignore::DeprecationWarning)

test-newest: .venv/installed-versions
	$(call test_versions,$(NEWEST_PYTHON),--upgrade)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "This needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# Most of these modules are never imported, so compiling them all is wasted.
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
