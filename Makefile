PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks docs bench compat
.SECONDARY:

demo: $(VENV)/.runtime
	@$(BIN)/gnaredge demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_notebooks.py

docs: $(VENV)/.docs
	$(BIN)/python scripts/build_site.py site

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ARGS)

compat: $(VENV)/.compat
	$(BIN)/tox

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
