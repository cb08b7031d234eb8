PYTHON ?= python3
CONSTRAINTS ?= constraints.txt
VENV ?= .venv
OUT ?= runs/quick
BASELINES := theseus mpc.pytorch diffilqrax cvxpylayers

BIN := $(VENV)/bin
PINS := $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS))

.PHONY: bench test lint format check-wheel setup

bench: setup
	$(BIN)/mpcbench run --suite quick --out "$(OUT)"

test: setup
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/lint && ln -sfn ../.. build/lint/mpcbench
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.installed
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

check-wheel: $(VENV)/.installed
	$(BIN)/python .ci/check_wheel.py

setup: $(BASELINES:%=$(VENV)/.baseline-%)

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade $(PINS) pip
	$(BIN)/python -m pip install --no-compile $(PINS) --editable ".[torch,dev]"
	touch $@

# A baseline that fails to install shows as unavailable, and the next `make` tries it again.
$(VENV)/.baseline-%: $(VENV)/.installed
	@$(CONSTRAINTS:%=PIP_CONSTRAINT=%) $(BIN)/mpcbench install $* && touch $@ \
		|| echo "warning: going on without $*" >&2
