PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# pip does not compile the libraries to bytecode, so Python keeps that of the modules which are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kernels benchmark

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

# The kernels compile while pip installs the rest, so that the test processes do not each compile them.
# The two processes have a core each, which idle BLAS threads would take from them.
test: $(VENV)/.base
	$(MAKE) --jobs 2 lint kernels
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# This only saves time, and may fail if pip replaces a library meanwhile.
kernels: $(VENV)/.base
	-$(BIN)/python -m decomp compile

benchmark: $(VENV)/.dev
	$(BIN)/python -m experiments benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/.base
