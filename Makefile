PYTHON ?= python3
BIN := .venv/bin
# The development version of PyTorch. The package itself accepts the range in pyproject.toml.
TORCH := torch==2.13.0
LOWEST := .venv/lowest

.PHONY: demo test test-long lowest calibrate lint benchmark notebooks docs

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto -m "not long and not slow"

test-long: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto -m "long and not slow"

lowest:
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_versions.py $(PINS) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(LOWEST)/numba $(LOWEST)/bin/python -m pytest $(or $(ARGS),-n auto)

calibrate: .venv/.dev
	$(BIN)/pytest -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(ARGS)

notebooks: .venv/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb
	$(BIN)/python notebooks/shrink.py

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
	@echo "Open site/index.html in a browser."

.venv/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) --editable .
	touch $@

.venv/.dev .venv/.benchmark .venv/.docs: .venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
