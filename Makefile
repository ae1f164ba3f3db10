# Needs only make and Python 3.11 to 3.14.
PYTHON ?= python3
CORES ?= all
BIN := .venv/bin

# Snakemake stops if it cannot write its cache.
ifeq ($(shell test -w "$$HOME" && echo writable),)
export XDG_CACHE_HOME ?= $(CURDIR)/.venv/cache
endif

.PHONY: study setup test test-slow lint docs benchmark pins
.DELETE_ON_ERROR:

study: setup
	$(BIN)/snakemake --cores $(CORES)

# An editable install has no bytecode, and where Python may not write any, every process would compile anew.
setup: .venv/.installed
	@$(BIN)/python -m compileall -qq pfcore || true

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "pfcore needs Python 3.11 to 3.14: try make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Tests that share an expensive fixture are in one file, so a file stays in one process.
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

# The site lands in build/docs. The tutorial runs on this environment's Jupyter kernel.
docs: setup
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/sphinx-build --fail-on-warning --keep-going --fresh-env --quiet docs build/docs

benchmark: setup
	$(BIN)/python benchmarks/peers.py

# Pin anew after a change to pyproject.toml. Versions that still fit are kept.
pins:
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt
