PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(shell sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml)

.PHONY: demo test test-oldest test-slow test-notebooks test-install lint docs bench notebooks

demo: $(VENV)/.plot
	$(BIN)/python -m mlsa_jax solve
	$(BIN)/python -m mlsa_jax paper

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="$(OLDEST)"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

test-notebooks: $(VENV)/.notebooks
	$(BIN)/python tests/run_notebooks.py --small

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

notebooks: $(VENV)/.notebooks
	$(BIN)/python tests/run_notebooks.py --save

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch, since a page that is not read again would not repeat its warnings.
docs: $(VENV)/.docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/docs/doctrees . build/docs/html
	@echo "The manual is at build/docs/html/index.html"

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/throughput.py
	$(BIN)/python benchmarks/first_calls.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker file for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" $(PINS)
	touch $@
