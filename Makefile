PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install install-all demo test test-system test-long test-floors lint docs figures
# A stamp says that an extra is installed, and must outlive the run of make that made it.
.PRECIOUS: $(VENV)/.has-%

install: $(VENV)/.has-run

install-all: $(VENV)/.has-all

demo: install
	$(BIN)/ubdask submit pumping --theta 400 --tolerance 1e-5

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -q $(TESTS)

test-system: install-all
	$(BIN)/pytest -n 3 -q -m "system and not long"

test-long: install-all
	$(BIN)/pytest -n 2 -q -m long --timeout 3600

# In an environment of its own, with the oldest version of each dependency that is declared.
test-floors:
	$(PYTHON) -m venv $(VENV)-floors
	$(VENV)-floors/bin/pip install --quiet --no-compile $$($(VENV)-floors/bin/python .ci/floors.py) hypothesis pytest pytest-timeout --editable .
	$(VENV)-floors/bin/pytest -q -m "not long" tests/test_floors.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

# Runs the manual's examples, or those of PAGES, and puts their figures and output into the pages.
figures: install-all
	$(BIN)/python -m tests.manual.pages $(PAGES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q ubdask
	touch $@

$(VENV)/.has-all: pyproject.toml .ci/constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint .ci/constraints.txt --editable ".[system-test,lint,docs]"
	$(BIN)/python -m compileall -q ubdask
	cd $(VENV) && touch .has-run .has-test .has-lint .has-docs .has-all

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q ubdask
	touch $@
