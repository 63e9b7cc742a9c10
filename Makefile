# Each target sets up what it needs in $(VENV), so it works on a fresh machine.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-viewer lint docs

demo: $(VENV)/.installed
	$(BIN)/unrolled-prox demo -o demo

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

# It opens a window. Without a screen, use `xvfb-run make test-viewer`.
test-viewer: $(VENV)/.installed-viewer
	$(BIN)/python tests/viewer/session.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-viewer: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[test-viewer]'
	touch $@ $(VENV)/.installed
