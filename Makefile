PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test paper worst-cases

demo: $(VENV)/.examples
	$(BIN)/python examples/train_gan.py --optimizer minimax-adam

paper: $(VENV)/.examples
	$(BIN)/python examples/reproduce_paper.py

worst-cases: $(VENV)/.examples $(VENV)/.worst-case
	$(BIN)/python examples/anchor_worst_cases.py --iterations 10 20 30

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once, and again when the dependencies change.
$(VENV)/.examples $(VENV)/.worst-case $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
