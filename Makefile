PYTHON ?= python3
BIN := .venv/bin
RUNS ?= outputs/paper
SWEEPS := stationary nonstationary amplitude skewness

.PHONY: install run test lint pytest test-slow test-lowest docs paper

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	@# pip would use one core, and compile the packages' tests too. Some ship files that do not compile, and are never imported.
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ src .venv/lib || true
	touch $@

run: install
	$(BIN)/python scripts/cycle.py experiment=nongaussian $(ARGS)

test: install
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

pytest:
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# All tests again, in an environment of its own with the oldest dependencies that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv outputs/lowest
	$(PYTHON) scripts/lowest.py > outputs/lowest/constraints.txt
	outputs/lowest/bin/pip install --quiet --constraint outputs/lowest/constraints.txt --editable ".[dev]"
	outputs/lowest/bin/pytest --numprocesses 2 --dist worksteal

docs: install
	$(BIN)/mkdocs build

paper: install
	for sweep in $(SWEEPS); do \
		$(BIN)/python scripts/cycle.py -m sweep=$$sweep hydra/launcher=joblib "hydra.sweep.dir=$(RUNS)/$$sweep" $(ARGS) || exit; \
	done
	$(BIN)/python scripts/report.py "runs=$(RUNS)"
