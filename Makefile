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
quick: $(VENV)/.quick
	$(BIN)/pytest -n 2 -m "not slow" --ignore=tests/{cli,db,leaks,workflow}

# The floors matter to the integrations only. Slow tests that depend little on them are left out.
lowest: VENV = .venv-lowest
lowest: TESTS = tests/{cli,db,executors,flask_ext,greenlets,leaks,outbox,wsgi,test_testing.py} \
	--ignore=tests/flask_ext/page/test_browser.py
lowest:
	$(MAKE) VENV=$(VENV) $(VENV)/.lowest
	$(BIN)/pytest -n 2 -m "not newest and not slow" $(TESTS)
	$(BIN)/pytest -n 2 -m "not newest and slow" $(TESTS) \
		--ignore=tests/{cli/test_doctor,flask_ext/servers/test_preload}.py \
		--ignore=tests/leaks/test_{mocks,plugin,report}.py \
		--ignore=tests/outbox/keys/test_{options,order,replace}.py \
		--ignore=tests/outbox/test_{once,operations,relay,tasks,upgrade_from_0_2}.py

middle: VENV = .venv-middle
middle:
	$(MAKE) VENV=$(VENV) $(VENV)/.middle
	$(BIN)/pytest -n 2 -m "not newest" tests/db tests/flask_ext/test_*.py \
		tests/outbox/test_{commits,factories,format}.py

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
