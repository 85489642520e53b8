PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# Imports are several times slower without compiled bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint docs commands figures lowest package-check benchmark

demo: $(VENV)/.installed
	$(BIN)/rpurn demo

quick: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test: $(VENV)/.installed-test
	$(PYTEST)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	rm -rf docs/generated build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

commands: $(VENV)/.installed
	$(BIN)/python docs/_site/commands.py

figures: $(VENV)/.installed
	$(BIN)/python docs/_site/figures.py

lowest: VENV := .venv-lowest
lowest:
	$(MAKE) $(VENV)/.installed-test VENV=$(VENV)
	$(VENV)/bin/python -m pip install --quiet $$(sed -n 's/^    "\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
	$(MAKE) test VENV=$(VENV)

# FORMS may also name sdist and git.
package-check:
	PYTHON=$(PYTHON) bash .ci/package-check $(or $(FORMS),wheel)

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "Python 3.11 or later is needed. Set PYTHON=path/to/python."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
