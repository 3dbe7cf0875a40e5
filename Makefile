PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install

.PHONY: run test test-all lint docs benchmark tunings

run: .venv/with-jdse
	$(BIN)/jdse simulate ieee14 --plot armse.png \
		--filter ekf,ukf,mcc-ukf,ckmc-ukf,ckmmc-ukf,bwb-ckmmc-ukf,adaptive-ckmmc

test: .venv/with-test
	$(BIN)/pytest --numprocesses=2 --dist=loadfile -m "not slow"

test-all: .venv/with-test
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

lint: .venv/with-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The parts of the manual that the code already knows.
docs: .venv/with-jdse
	$(BIN)/python docs/generate.py

benchmark: .venv/with-benchmark
	$(BIN)/python -m benchmarks

# The settings of bwb-ckmmc-ukf and bwb-ukf on the built-in grids and scenarios.
tunings: .venv/with-jdse
	set -e; for grid in ieee14 ieee30 ieee57; do for scenario in 1 2 3; do \
		for job in ckmmc-ukf:8 ukf:4; do \
			filter=$${job%:*} size=$${job#*:}; \
			$(BIN)/jdse tune $$grid --scenario $$scenario --filter $$filter \
				--population $$size --iterations $$size --seed 4294967295 \
				-o jdse/tuning/shipped/$$grid-$$scenario-$$filter.json; \
		done; done; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-jdse: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@ .venv/with-jdse
