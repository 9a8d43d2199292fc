# Each target makes its own environment, so Python 3.11+ and make are all that it needs.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN = $(VENV)/bin
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-all lint docs benchmarks
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.extra-plot $(VENV)/.extra-tables
	$(BIN)/python tutorials/study.py

test: $(VENV)/.extra-test
	$(PYTEST) --quick

test-all: $(VENV)/.extra-test
	$(PYTEST)

lint: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs
	$(BIN)/python -m sphinx -W --keep-going -b html docs build/docs

# The peers get an environment of their own. One that fails to install is reported as missing.
benchmarks: .venv-peers/.installed
	.venv-peers/bin/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install -q -c $(CONSTRAINTS) -e ".[$*]"
	touch $@

.venv-peers/.installed: benchmarks/peers.txt
	$(MAKE) VENV=.venv-peers .venv-peers/.extra-plot
	-grep -v '^#' $< | xargs -L 1 .venv-peers/bin/python -m pip install -q -c $(CONSTRAINTS)
	touch $@
