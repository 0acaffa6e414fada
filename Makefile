PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# Most of the tests' time is compilation, which learning's quick options halve. XLA aborts on a flag
# that it does not know, so it is asked first.
TEST_ENV = JAX_PLATFORMS=cpu OPENBLAS_NUM_THREADS=1 XLA_FLAGS="$$($(BIN)/python -m tests.quick_flags)"
PYTEST = $(TEST_ENV) $(BIN)/pytest --numprocesses=2 --dist=loadfile

.PHONY: help install demo lint check test test-slow test-accelerator docs kernels-check wheel-check newest-check oldest-check colab-check format bench clean

help:
	@echo "make demo         factor a video, then compare the papers' sketches with scikit-learn"
	@echo "make check        lint, type-check and run a few tests of every package"
	@echo "make test         the same with all tests but the slow ones"
	@echo "make test-slow    run the slow tests"
	@echo "make test-accelerator run a few tests on the GPU or TPU, if .venv has JAX's build for it"
	@echo "make docs         build the manual as a site, in site/"
	@echo "make bench        measure speed against scikit-learn, SciPy and NumPy"
	@echo "make format       format the code, and fix what ruff can"
	@echo "make install      only set up $(VENV), as each of the above does"
	@echo "make kernels-check run the solvers' tests on each set of kernels, and under the sanitizers"
	@echo "make wheel-check  install the last commit from a wheel, and run the command"
	@echo "make newest-check run the commands and a short suite on the newest Python here, with every extra"
	@echo "make oldest-check run a short suite with the oldest allowed version of each dependency"
	@echo "make colab-check  run a notebook, with its install cell, among Colab's packages"
	@echo "make clean        remove $(VENV) and the tools' caches"

$(READY): pyproject.toml requirements.txt setup.py $(wildcard lsketch/kernels/*.cc lsketch/kernels/*.h)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lsketch needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@# If the kernels fail to build, the old ones must not stay in use.
	rm -f lsketch/kernels/*.so
	$(BIN)/python -m pip install --quiet --requirement requirements.txt --editable ".[dev]"
	touch $@

install: $(READY)

demo: $(READY)
	$(BIN)/python -c 'import lsketch; lsketch.show_config()'
	$(BIN)/lsketch demo
	$(BIN)/python -m experiments.lra --config=configs/lra_bunny.py --config.trials=2 \
		--config.methods="('random', 'values', 'inner_product', 'search', 'dense', 'cluster')"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

check: lint
	$(PYTEST) -m quick

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

test-accelerator: $(READY)
	$(BIN)/pytest -m accelerator

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

kernels-check: $(READY)
	BIN=$(abspath $(BIN)) .ci/check-kernels

wheel-check:
	PYTHON=$(PYTHON) .ci/check-wheel

newest-check:
	.ci/check-newest

oldest-check:
	PYTHON=$(PYTHON) .ci/check-oldest

colab-check:
	.ci/check-colab

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(READY)
	$(BIN)/python -m experiments.bench

clean:
	rm -rf $(VENV) .mypy_cache .pytest_cache .ruff_cache .import_linter_cache site build lsketch.egg-info
	rm -f lsketch/kernels/*.so
