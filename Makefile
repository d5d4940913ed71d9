PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
CORES ?= all

.PHONY: install demo test test-slow lint bench

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/naipsd run --directory demo --quiet rules --cores $(CORES)

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

# The whole demo, installs, real Slurm, real ROOT and a browser. Each skips where its tool is absent.
test-slow: install
	$(BIN)/pytest --slow -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow/rules

# Beside the peers, on one core; then the whole workflow at one and ten times the demo. Needs 10 GB of scratch.
bench: install
	$(BIN)/pip install --quiet --no-deps --requirement benchmarks/requirements.txt
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/scaling.py
