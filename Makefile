SHELL = bash
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# One more than two cores, since many tests mostly wait.
WORKERS ?= 3
PYTEST = $(BIN)/pytest -n $(WORKERS) $(PYTEST_FLAGS)
# The tests start hundreds of processes, and each would compile the library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test all-tests other-python lowest middle lint docs stress bench

demo: $(VENV)/.demo
	@$(BIN)/python -m examples.shop.demo

quick: $(VENV)/.test
	$(PYTEST) -m "not slow"

test: $(VENV)/.test $(VENV)/.uwsgi
	$(PYTEST) -m "not thorough"

all-tests: $(VENV)/.test $(VENV)/.uwsgi
	$(PYTEST)

# For example: make other-python PYTHON=python3.13 VENV=.venv-3.13
other-python: $(VENV)/.test
	$(PYTEST) -m "not slow or every_python"

# Each has a dependency group and a virtualenv of its name.
lowest middle: VENV = .venv-$@
lowest middle:
	$(MAKE) VENV=$(VENV) $(VENV)/.$@ $(VENV)/.uwsgi
	$(PYTEST) -m "not newest"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

stress: $(VENV)/.test
	$(BIN)/python -m stress

bench: $(VENV)/.bench
	@$(BIN)/python -m benchmarks

# Dependency groups need pip 25.1.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable . --group $*
	@touch $@

$(VENV)/.uwsgi: pyproject.toml | $(BIN)/pip
	@$(BIN)/python -m pip install --quiet --group uwsgi >$@.log 2>&1 && touch $@ || { \
		echo "uWSGI could not be built (see $@.log), so its tests will be skipped."; \
		echo "To run them, install a C compiler and Python's headers: apt-get install gcc python3-dev"; }
