PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
NEWEST ?= .venv-newest
# For `make newest`, name the newest Python that you have.
NEWEST_PYTHON ?= $(PYTHON)
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal
# What `make lowest` and `make newest` run. With TESTS=tests they run the whole suite.
TESTS ?= @tests/short.txt

.PHONY: demo test studies lowest newest lint docs browser tables tutorials bench

demo: $(VENV)/.base
	$(BIN)/dqlm run configs/demo.toml --out out/demo

test: $(VENV)/.dev
	$(BIN)/$(PYTEST)

studies: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m study

lowest: $(LOWEST)/.dev
	DQLM_PLAIN_XLA=1 $(LOWEST)/bin/$(PYTEST) $(TESTS)

# The wheel alone, as a user gets it today; then with what the tests need.
newest:
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/pip wheel -q --no-deps -w $(NEWEST) .
	$(NEWEST)/bin/pip install -q --no-compile $(NEWEST)/*.whl
	$(NEWEST)/bin/python tests/installed.py
	$(NEWEST)/bin/pip install -q --no-compile -e '.[dev]'
	$(NEWEST)/bin/$(PYTEST) $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E -W --keep-going -d out/doctrees docs out/site

browser: docs $(VENV)/.dev
	$(BIN)/pytest -q -m browser tests/docs

tables: $(VENV)/.base
	$(BIN)/python docs/tools/tables.py

tutorials: $(VENV)/.dev
	$(BIN)/python docs/tools/tutorials.py

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	touch $@

$(LOWEST)/.dev: pyproject.toml tests/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q --no-compile -c $(LOWEST)/constraints.txt -e '.[dev]'
	touch $@
