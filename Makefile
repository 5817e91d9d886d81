PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark schema

demo: $(VENV)/.app
	$(BIN)/fusion-tools demo demo

# One BLAS thread for each test process, or they would fight over the cores.
test: $(VENV)/.dev $(VENV)/.browser
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ONLY)

schema: $(VENV)/.app
	$(BIN)/fusion-tools schema > docs/spec.schema.json

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.app

$(VENV)/.browser: | $(VENV)/.dev
	command -v chromium || command -v chromium-browser || command -v google-chrome \
	  || $(BIN)/playwright install chromium || echo "No browser: the browser tests will skip."
	touch $@
