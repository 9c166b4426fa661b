# Every target installs what it needs into one virtual environment. `make` lists them.

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNEL_SOURCES = CMakeLists.txt $(wildcard krylovqr/_backends/cpu/kernels/* krylovqr/_direct/kernels/*/*)

# The suite has two workers, and more threads would only spin in their way.
# The tests of threading set their own numbers.
SERIAL = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST = $(SERIAL) $(BIN)/pytest --numprocesses 2 --dist worksteal $(PYTEST_FLAGS)
SOLVER_TESTS = $(addprefix tests/,automatic orth solvers preconditioners)
COMMITS ?= HEAD^!
BENCHMARK_FLAGS ?= headline

.PHONY: help install cuda-tools demo test test-gpu quick-test test-oldest test-old-cupy test-arrays lint docs
.PHONY: dashboard check-dashboard benchmark figures
.NOTPARALLEL:

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

install: $(VENV)/package.stamp ## compile the kernels and install the checkout, editable

cuda-tools: $(VENV)/cuda-tools.group ## add CuPy and NVRTC, with which the GPU path is tested without a GPU

demo: install ## solve a large system, beside SciPy
	$(BIN)/python docs/demo.py

test: install $(VENV)/test.group ## run the tests; those of the GPU path need `make cuda-tools`
	$(PYTEST) -m 'not thorough'

test-gpu: install cuda-tools $(VENV)/test.group ## study the CUDA kernels, and run the solvers' tests on a mock GPU
	$(PYTEST) -m thorough tests/backends/cuda tests/cli/test_doctor.py
	$(PYTEST) --device emulated $(SOLVER_TESTS)

# What leans most on the interfaces of NumPy, SciPy and PyAMG, with whatever BIN has installed.
quick-test:
	KRYLOVQR_MATRICES= $(PYTEST) -m 'not large' $(addprefix tests/,api automatic io operators preconditioners \
	  test_pickles.py backends/test_threads.py solvers/test_drop_ins.py solvers/test_interface.py)

test-oldest: install $(VENV)/test.group $(VENV)/oldest.overlay ## run a share of the tests on the oldest dependencies allowed
	PYTHONPATH=$(abspath $(VENV))/oldest $(MAKE) quick-test

test-old-cupy: install cuda-tools $(VENV)/test.group $(VENV)/old-cupy.overlay ## run a share of the GPU tests on the oldest CuPy allowed
	PYTHONPATH=$(abspath $(VENV))/old-cupy $(PYTEST) tests/backends/cuda/test_cuda_set_up.py \
	  -k 'adjoint and (jacobi or amg) or few_cycles'

test-arrays: install $(VENV)/test.group $(VENV)/arrays.overlay ## test with JAX, PyTorch, pandas, FiPy, SimPEG and others: a large download
	PYTHONPATH=$(abspath $(VENV))/arrays PYTHONDONTWRITEBYTECODE= $(PYTEST) tests/operators tests/clients

lint: install $(VENV)/lint.group ## check style, formatting, types and the layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/docs.group ## build the manual into site/
	$(BIN)/mkdocs build --strict

dashboard: $(VENV)/asv.group ## benchmark the current commit, or COMMITS, and publish the graphs
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --show-stderr $(COMMITS)
	$(BIN)/asv publish
	$(BIN)/python -m benchmarks.charts.front_page
	@echo "or, for the pages that it links to as well: $(BIN)/asv preview --browser"

# No time counts here, so the package is built without its kernels.
check-dashboard: ## run `make dashboard` in a fresh clone of the last commit, at a tiny size
	rm -rf $(VENV)/clone
	git clone --quiet . $(VENV)/clone
	$(SERIAL) KRYLOVQR_TINY=1 SKBUILD_WHEEL_CMAKE=false $(MAKE) -C $(VENV)/clone dashboard VENV=.venv \
	  COMMITS='HEAD^! -a repeat=1 -a rounds=1 -a warmup_time=0'
	test -s $(VENV)/clone/.asv/html/cpu.svg

benchmark: install $(VENV)/race.group ## measure the headline figures, or the benchmarks in BENCHMARK_FLAGS
	$(BIN)/python -m benchmarks $(BENCHMARK_FLAGS)

figures: install $(VENV)/docs.group ## redraw the charts in docs/images/
	$(BIN)/python -m benchmarks.charts.figures

$(VENV)/pip.stamp:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	  { echo "krylovqr needs Python 3.11 or later: name one, as in make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	@touch $@

$(VENV)/package.stamp: pyproject.toml $(KERNEL_SOURCES) $(VENV)/pip.stamp
	@echo "Compiling the kernels, which takes a few minutes."
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable .
	@touch $@

# One of the dependency groups in pyproject.toml.
$(VENV)/%.group: pyproject.toml $(VENV)/pip.stamp
	$(BIN)/python -m pip install --quiet --group $*
	@touch $@

# Packages in a folder of their own. On PYTHONPATH they hide the environment's, and share its kernels.
$(VENV)/oldest.overlay: PACKAGES = --only-binary :all: $$($(BIN)/python .ci/oldest.py)
$(VENV)/old-cupy.overlay: PACKAGES = --no-deps --group old-cupy
$(VENV)/arrays.overlay: PACKAGES = --group arrays
$(VENV)/%.overlay: pyproject.toml $(VENV)/pip.stamp
	rm -rf $(VENV)/$*
	$(BIN)/python -m pip install --quiet --no-compile --no-warn-conflicts --target $(VENV)/$* $(PACKAGES)
	@touch $@
