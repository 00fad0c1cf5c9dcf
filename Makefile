# Each target makes its own virtual environment first. None needs root.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
MODEL := daemon/fadecast/model/piecewise/pretrained/matr.model
GENERAL := daemon/fadecast/model/general/general.json

.PHONY: demo install test lint bench soak model

demo: install  ## A simulated lab, end to end
	$(BIN)/fadecast demo

install: $(VENV)/.installed  ## The fadecast command, in .venv/bin

test: $(VENV)/.installed-test  ## Tests that need data or programs which are absent skip
	@# The tests start hundreds of processes, which should neither compile again nor each take every core.
	PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 3 --dist loadgroup

lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-test  ## Speed, memory and size, each against a baseline from the same run
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_daemon.py
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_storage.py
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_tables.py
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_training.py
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_pages.py
	$(if $(CELLS),PYTHONPATH=tests $(BIN)/python tests/benchmarks/bench_robustness.py "$(CELLS)")

soak: $(VENV)/.installed-test  ## Random edits, and random kills of the daemon and broker: make soak ROUTES=6 KILLS=1000
	FADECAST_ROUTES=$(or $(ROUTES),6) OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 tests/lab/test_any_route.py
	PYTHONPATH=tests OMP_NUM_THREADS=1 $(BIN)/python tests/benchmarks/soak.py $(or $(KILLS),1000)

model: install  ## Fit the shipped models again: make model CELLS=folder TABLES=folder TRUTH=folder
	@test -n "$(CELLS)$(TABLES)" || { echo "Name the training data: make model CELLS=folder TABLES=folder TRUTH=folder"; exit 2; }
ifneq ($(TABLES),)
	@# TRUTH has a table for each Severson and Attia cell. Most stopped just above 80 %, so they are scored at 85.
	set -e; work=$$(mktemp -d); trap 'rm -r "$$work"' EXIT; mkdir "$$work/matr"; \
	printf 'dataset,family,score_at_percent\nmatr,a123_apr18650,85\n' > "$$work/datasets.csv"; \
	$(if $(TRUTH),cp "$(TRUTH)"/b*.csv "$$work/matr";) \
	$(BIN)/fadecast models fit-general "$$work/new.json" "$(TABLES)" $(if $(TRUTH),"$$work"); \
	mv "$$work/new.json" $(GENERAL)
endif
ifneq ($(CELLS),)
	set -e; work=$$(mktemp -d); trap 'rm -r "$$work"' EXIT; \
	printf '[storage]\nurl = "sqlite:///%s/lab.db"\n[cell_types.a123-lfp]\nnominal_capacity_ah = 1.1\nmin_voltage = 2.0\nmax_voltage = 3.6\n' "$$work" > "$$work/config.toml"; \
	$(BIN)/fadecast --config "$$work/config.toml" import "$(CELLS)" > /dev/null; \
	$(BIN)/fadecast --config "$$work/config.toml" train --force; \
	$(BIN)/fadecast --config "$$work/config.toml" models export a123-lfp "$$work/new.model"; \
	mv "$$work/new.model" $(MODEL)
endif

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "fadecast needs Python 3.11 or newer: make PYTHON=python3.11")'
	@# Debian and Ubuntu leave ensurepip out of their Python. An installed pip can stand in for it.
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $@ install --quiet pip; } || { rm -rf $(VENV); exit 1; }

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(INSTALL) --editable '.[$*]'
	@touch $@
