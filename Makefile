PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each file stays with one worker, since its tests share their compiled programs.
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-all lint wheel benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxmix fit jaxmix/datasets/hemophilia.csv -g 2 --truth group --bootstrap 1000

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-test
	$(PYTEST)

lint: $(VENV)/.installed-lint $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.installed-lint
	rm -rf build dist
	$(BIN)/python -m build --wheel

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks $(CASES)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
