PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
CORES ?= all

.PHONY: install demo test test-slow test-lowest lint bench bench-scale

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/naipsd run --directory demo --cores $(CORES)

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

# The whole demo, installs, real Slurm, real ROOT and a browser. Each skips where its tool is absent.
test-slow: install
	$(BIN)/pytest --slow -m slow --numprocesses auto --maxprocesses 4

# The quick tests on the lowest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(VENV)-lowest/bin/pip install --quiet --editable '.[dev]' $$(sed -nE 's/^    "([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml)
	NUMBA_CACHE_DIR=$(abspath $(VENV)-lowest)/kernels $(VENV)-lowest/bin/pytest --numprocesses auto --maxprocesses 4

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow/rules

# Beside the peers, on one core; then the whole workflow beside release 035ff33. Needs 10 GB of scratch.
bench: install
	$(BIN)/pip install --quiet --no-deps --requirement benchmarks/requirements.txt
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/waiting.py --full

# A hundred times the demo. Needs 40 GB of scratch.
bench-scale: install
	$(BIN)/python benchmarks/scaling.py
