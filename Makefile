SHELL = bash
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests start hundreds of processes, and each would compile the library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lowest middle lint docs stress bench

demo: $(VENV)/.demo
	@$(BIN)/python -m examples.shop.demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2

# With these folders it would take over a minute.
quick: $(VENV)/.test
	$(BIN)/pytest -n 2 -m "not slow" --ignore=tests/{cli,db,leaks,workflow}

# Left out: what does not depend on these versions, or needs newer ones to set itself up.
lowest: VENV = .venv-lowest
lowest:
	$(MAKE) VENV=$(VENV) $(VENV)/.lowest
	$(BIN)/pytest -n 2 -m "not newest" tests/{cli,db,executors,flask_ext,greenlets,leaks,outbox,wsgi} tests/test_testing.py \
		--ignore tests/flask_ext/page/test_browser.py

middle: VENV = .venv-middle
middle:
	$(MAKE) VENV=$(VENV) $(VENV)/.middle
	$(BIN)/pytest -n 2 -m "not newest" tests/{cli,db} tests/flask_ext/test_*.py \
		tests/outbox/test_{commits,factories,format,once}.py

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
