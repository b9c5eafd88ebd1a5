PYTHON ?= python3
BIN := .venv/bin

# Many tests start the command in a process of its own, which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint

demo: .venv/installed
	$(BIN)/pkm run pipelines/demo.yaml

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not slow'

test-slow: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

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

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
