PYTHON ?= python3
NEWEST_PYTHON ?= $(shell ls -d $$HOME/.pyenv/versions/3.13*/bin/python 2>/dev/null | tail -1 | grep . || echo python3.13)
OLDEST = jax==0.7.2 jaxlib==0.7.2 optax==0.2.5 numpy==2.0.2 scipy==1.15.0 numpyro==0.19.0
BIN = .venv/bin
PYTEST = -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-guards test-slow audit test-newest test-oldest test-install lint benchmark tables notebooks site check-migration

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

demo: .venv/core
	$(BIN)/python examples/quickstart.py

test: .venv/dev
	$(BIN)/python $(PYTEST)

test-guards: .venv/dev
	$(BIN)/python $(PYTEST) -m 'guard and not slow'

test-slow: .venv/dev
	TMVT_DEFAULT_XLA=1 $(BIN)/python $(PYTEST) -m slow --dist worksteal

audit: .venv/dev
	$(BIN)/python -m tests.audit --jobs 2 $(AUDIT)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade --upgrade-strategy eager -e '.[test]'
	.venv-newest/bin/python $(PYTEST)

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q $(OLDEST) -e '.[test]'
	.venv-oldest/bin/python $(PYTEST)

test-install: .venv/dev
	PYTHON=$(BIN)/python bash tools/check_install.sh

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

site: .venv/dev
	$(BIN)/mkdocs build

check-migration: .venv/dev
	$(BIN)/python tools/check_migration.py

benchmark: .venv/dev
	for name in releases first_calls gradients training closed_forms hints speed batches accuracy advice peers fields accelerator univariate subgaussian; do $(BIN)/python -m benchmarks.$$name || exit; done

tables: .venv/dev
	$(BIN)/python -m benchmarks.tables

notebooks: .venv/dev
	$(BIN)/python tools/run_notebooks.py notebooks/*.ipynb
