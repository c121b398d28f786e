# Each target sets up .venv first. Nothing is installed anywhere else.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: demo test lint install

demo: $(READY)
	$(BIN)/ads-gym train --start max-weight --steps 3000000

test: lint
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[train,cluster,dev]"
	touch $@
