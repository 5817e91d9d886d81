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

.PHONY: image image-test lock descriptor

image:
	container/build.sh

image-test: image
	container/test.sh

# One lock serves every platform. The second command checks that ARM has a wheel for each pin.
lock: $(VENV)/.dev
	$(BIN)/uv pip compile pyproject.toml --extra dask --upgrade --universal --python-version 3.11 \
	  --fork-strategy fewest --generate-hashes --no-header --no-annotate --quiet \
	  --output-file container/requirements.txt
	$(BIN)/uv pip compile container/requirements.txt --python-platform aarch64-manylinux_2_36 \
	  --python-version 3.11 --only-binary :all: --no-binary docopt --quiet > /dev/null

descriptor: $(VENV)/.app
	$(BIN)/python -m fusion_app.platforms.boutiques > boutiques.json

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
