PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# Most of the tests' time is compilation, which these flags halve.
TEST_XLA_FLAGS := --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false \
	--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1

.PHONY: help install demo test wheel-check format bench clean

help:
	@echo "make demo         learn sketches on a video, and compare them with scikit-learn"
	@echo "make test         lint, type-check and test"
	@echo "make bench        measure speed against scikit-learn, SciPy and NumPy"
	@echo "make format       format the code, and fix what ruff can"
	@echo "make install      only set up $(VENV), as each of the above does"
	@echo "make wheel-check  install the last commit from a wheel, and run the command"
	@echo "make clean        remove $(VENV) and the tools' caches"

$(READY): pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lsketch needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement requirements.txt --editable ".[dev]"
	touch $@

install: $(READY)

demo: $(READY)
	$(BIN)/python -m experiments.lra --config=configs/lra_bunny.py --config.trials=2 \
		--config.methods="('random', 'values', 'inner_product', 'search', 'dense', 'cluster')"

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	JAX_PLATFORMS=cpu OPENBLAS_NUM_THREADS=1 XLA_FLAGS="$(TEST_XLA_FLAGS)" \
		$(BIN)/pytest --numprocesses=2 --dist=loadfile

wheel-check:
	PYTHON=$(PYTHON) .ci/check-wheel

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(READY)
	$(BIN)/python -m experiments.bench

clean:
	rm -rf $(VENV) .mypy_cache .pytest_cache .ruff_cache lsketch.egg-info
