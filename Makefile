PYTHON ?= python3
NEWEST_PYTHON ?= $(shell ls -d $$HOME/.pyenv/versions/3.13*/bin/python 2>/dev/null | tail -1 | grep . || echo python3.13)
OLDEST = jax==0.7.2 jaxlib==0.7.2 optax==0.2.5 numpy==2.0.2 scipy==1.15.0 numpyro==0.19.0
COLAB = jax==0.7.2 jaxlib==0.7.2 numpy==2.1.3 scipy==1.16.3
BIN = .venv/bin
PYTEST = -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder
JAX = jax==$$($(BIN)/python -c "import jax; print(jax.__version__)")
# libtpu would contact a cloud's metadata service. `tests.devices` refuses to run without these.
OFFLINE = TPU_SKIP_MDS_QUERY=1 unshare -n $(if $(filter 0,$(shell id -u)),,-r)

.PHONY: demo test test-guards test-slow audit test-newest test-oldest test-colab test-install test-devices test-gpus test-tpu lint benchmark benchmark-devices tables notebooks site check-migration

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv-gpu/ready: .venv/core
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install -q $(JAX) $(subst jax==,jax-cuda12-plugin==,$(JAX)) nvidia-cuda-nvcc-cu12 -e '.[test]'
	touch $@

.venv-tpu/ready: .venv/core
	$(PYTHON) -m venv .venv-tpu
	.venv-tpu/bin/pip install -q $(subst jax==,'jax[tpu]'==,$(JAX)) -e '.[test]'
	touch $@

demo: .venv/core
	$(BIN)/python examples/quickstart.py

test: .venv/dev
	$(BIN)/python $(PYTEST)

# The table of edges is the longest file, and has the most tests, so this order starts it first.
test-guards: .venv/dev
	$(BIN)/python $(PYTEST) --loadscope-reorder -m 'guard and not slow'

test-slow: .venv/dev
	TMVT_XLA=$(or $(TMVT_XLA),unoptimised) $(BIN)/python $(PYTEST) --loadscope-reorder -m 'slow and not optimised'
	TMVT_XLA=default $(BIN)/python $(PYTEST) --loadscope-reorder -m 'slow and optimised'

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

# Without the package, so that the first notebook has to install it.
test-colab:
	$(NEWEST_PYTHON) -m venv --clear .venv-colab
	.venv-colab/bin/pip install -q $(COLAB) ipykernel nbclient
	.venv-colab/bin/python tools/run_notebooks.py --check notebooks/*.ipynb

test-install: .venv/dev
	PYTHON=$(BIN)/python bash tools/check_install.sh

test-devices: test-gpus test-tpu

test-gpus: .venv-gpu/ready
	for options in t4 a100 "t4 --x64" "a100 --x64"; do .venv-gpu/bin/python -m tests.devices $$options $(CALLS) || exit; done

test-tpu: .venv-tpu/ready
	$(OFFLINE) .venv-tpu/bin/python -m tests.devices v5e $(CALLS)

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
	for name in releases first_calls gradients training closed_forms hints speed batches accuracy advice peers fields univariate subgaussian; do $(BIN)/python -m benchmarks.$$name || exit; done

benchmark-devices: .venv-gpu/ready .venv-tpu/ready
	.venv-gpu/bin/python -m benchmarks.accelerator launches growth memory
	$(OFFLINE) .venv-tpu/bin/python -m benchmarks.accelerator tpu

tables: .venv/dev
	$(BIN)/python -m benchmarks.tables

notebooks: .venv/dev
	$(BIN)/python tools/run_notebooks.py notebooks/*.ipynb
