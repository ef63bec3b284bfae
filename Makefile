PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_PYTHON ?= python3.10
OLDEST_VENV ?= .venv-oldest

.PHONY: demo docs test lint pytest check-results test-oldest gpu-report paper worst-cases

# Its networks are tiny. On a busy machine, several threads would spend their time waiting.
demo: $(VENV)/.examples
	$(BIN)/python examples/train_gan.py --threads 1

paper: $(VENV)/.examples
	$(BIN)/python examples/reproduce_paper.py

worst-cases: $(VENV)/.examples $(VENV)/.worst-case
	$(BIN)/python examples/anchor_worst_cases.py --iterations 10 20 30

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

test: lint pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --explicit-package-bases benchmarks

pytest: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

# The benchmarks run, their stored runs give the published figures, and we work with their peers.
check-results: $(VENV)/.dev $(VENV)/.benchmarks
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 tests/benchmarks
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -m peers

# It installs nothing, so that it runs on a machine without a network.
gpu-report:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m benchmarks.cost.gpu_report

# The same tests on the oldest Python, with every dependency at its floor.
test-oldest: $(OLDEST_VENV)/.floors
	OMP_NUM_THREADS=1 $(OLDEST_VENV)/bin/python -m pytest -q -n 2

$(OLDEST_VENV)/.floors: setup.cfg
	$(OLDEST_PYTHON) -m venv $(OLDEST_VENV)
	sed -n 's/^ \{4\}\([a-z-]*\)>=/\1==/p' setup.cfg > $(OLDEST_VENV)/floors.txt
	$(OLDEST_VENV)/bin/python -m pip install --editable ".[dev]" -c $(OLDEST_VENV)/floors.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once, and again when the dependencies change.
$(VENV)/.examples $(VENV)/.worst-case $(VENV)/.docs $(VENV)/.benchmarks $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
