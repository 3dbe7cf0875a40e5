PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install

.PHONY: run test lint benchmark

run: .venv/with-jdse
	$(BIN)/jdse simulate ieee14 --plot armse.png

test: .venv/with-test
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

lint: .venv/with-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/with-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-jdse: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/with-jdse
