PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint install-check

demo: $(VENV)/installed-examples
	$(BIN)/python examples/volatility.py

# One thread for each worker: the tests' arrays are small, and XLA's threads would only wait on one another.
test: $(VENV)/installed-dev
	TF_NUM_INTRAOP_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install-check: $(VENV)/installed-dev
	$(BIN)/python .ci/check_install.py --python $(PYTHON)

$(VENV)/installed-%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
