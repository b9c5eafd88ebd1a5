PYTHON ?= python3
NEWEST_PYTHON ?= python3.15
BIN := .venv/bin
# For the benchmarks: the folder of public data, and where to keep the workloads made from it.
DATA ?= $(PKM_TEST_DATA)
WORKLOADS ?= out/workloads

# Many tests start the command in a process of its own, which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

# Both suites, in an environment of their own.
define test_versions
	$(BIN)/uv venv --clear --python $(1) .venv/$@
	$(BIN)/uv pip install --python .venv/$@ $(2) --editable '.[test]'
	.venv/$@/bin/pytest --numprocesses 2 --dist loadfile $(3)
endef

.PHONY: demo test test-slow test-kubernetes soak test-oldest test-newest lint
.PHONY: bench bench-storage bench-quality bench-speed bench-speed-long bench-published bench-maps bench-solvers
.PHONY: bench-scale bench-memory bench-overhead bench-one-pass bench-formats bench-export bench-index bench-ingest
.PHONY: bench-limits bench-nightly bench-tables bench-thresholds public-data

demo: .venv/installed
	$(BIN)/pkm run pipelines/demo.yaml

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not slow'

test-slow: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

# Its processes see only each other and loopback, and all end with it.
test-kubernetes: .venv/installed-test .ci/kubernetes
	PATH="$(CURDIR)/.ci/kubernetes/bin:$$PATH" unshare --map-root-user --net --mount --pid --fork --mount-proc \
		--kill-child $(BIN)/pytest --basetemp .ci/kubernetes/runs tests/kubernetes/runs.py

.ci/kubernetes:
	micromamba create -y -q -p "$(CURDIR)/$@" -c conda-forge kubernetes-server kubernetes-client etcd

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

# The headline figures, in about an hour. This and the next four targets rewrite their tables in the docs.
bench: public-data .venv/installed-bench
	$(BIN)/python benchmarks/bench.py "$(WORKLOADS)" "$(DATA)"

bench-storage bench-quality bench-speed bench-speed-long: bench-%: public-data .venv/installed-bench
	$(BIN)/python benchmarks/bench.py "$(WORKLOADS)" "$(DATA)" --only $*

# The others only print.
bench-published: public-data .venv/installed
	$(BIN)/python benchmarks/published.py "$(DATA)"

bench-maps: public-data .venv/installed-bench
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --data "$(DATA)" --only glove eeg_large topics
	$(BIN)/python benchmarks/maps.py "$(WORKLOADS)" "$(DATA)"

bench-solvers: public-data .venv/installed
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --data "$(DATA)" --only eeg patches wide blobs
	$(BIN)/python benchmarks/solvers.py "$(WORKLOADS)" "$(DATA)"

bench-scale: public-data .venv/installed-bench
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --data "$(DATA)" \
		--only eeg wide glove glove_large tokens eeg_large embeddings
	$(BIN)/python benchmarks/scale.py "$(WORKLOADS)" --plot docs/images/workers.png

bench-memory bench-thresholds bench-overhead bench-one-pass: bench-%: .venv/installed
	$(BIN)/python benchmarks/$(subst -,_,$*).py

bench-nightly: public-data .venv/installed
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --data "$(DATA)" --only eeg patches
	$(BIN)/python benchmarks/nightly.py "$(WORKLOADS)"

bench-limits: public-data .venv/installed-bench
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --data "$(DATA)" --only eeg glove eeg_large
	$(BIN)/python benchmarks/limits.py "$(WORKLOADS)" "$(DATA)"

bench-tables: .venv/installed-bench
	$(BIN)/python benchmarks/tables.py

bench-index: .venv/installed-bench
	$(BIN)/python benchmarks/workloads.py "$(WORKLOADS)" --only tokens
	$(BIN)/python benchmarks/index.py "$(WORKLOADS)"

# DuckDB and the formats' own libraries come with the tests.
bench-formats bench-export: bench-%: .venv/installed-test
	$(BIN)/python benchmarks/$*.py

# The second file is measured even if the first misses its target.
bench-ingest: .venv/installed
	$(BIN)/python benchmarks/ingest.py --repeats 1; first=$$?; \
	$(BIN)/python benchmarks/ingest.py --repeats 1 --shape eeg --gigabytes 1 && exit $$first

public-data:
	@test -f "$(DATA)/reference.csv" || { \
	echo "This needs the public data sets, and DATA='$(DATA)' is not a folder with their reference.csv."; \
	echo "Run make $(MAKECMDGOALS) DATA=FOLDER, or set PKM_TEST_DATA. See docs/reference/performance.md#data."; \
	exit 1; } >&2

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
