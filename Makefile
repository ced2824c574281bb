# Each target makes the virtual environment that it needs.
PYTHON ?= python3

# On a machine with a GPU: make test GPU=cuda13 (or cuda12), and likewise make benchmark.
# With no package index, run python tools/card.py.
GPU ?= emulator

DEMO := .venv
PLOT := .venv-plot
DEV := .venv-$(GPU)
TIMED := $(if $(filter emulator,$(GPU)),$(DEMO),$(DEV))
# The workers fill the cores, so each gets one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest $(if $(filter emulator,$(GPU)),,--card) \
	--numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
WHEELS := .venv-wheels
PEER := .venv-peer
TORCH := .venv-torch
JAX := .venv-jax
RELEASE := .venv-release
BARE := .venv-bare
ZIG = $(shell $(PYTHON) -c 'import runpy; print(repr(runpy.run_path("cpu_fallback/native/build.py")["ZIG"]))')
BUILD_INPUTS := pyproject.toml setup.py $(wildcard cpu_fallback/native/*.* gpu_rbergomi/kernels/*.h)

.PHONY: demo test test-all test-card test-images test-wheels wheels mutants lint paper figures benchmark benchmark-peer benchmark-release clean

demo: $(DEMO)/installed
	$(DEMO)/bin/rbergomi price examples/book.csv

# Many tests start the command, so its bytecode is made first even where Python would keep none.
test: $(DEV)/installed
	$(DEV)/bin/python -m compileall -q gpu_rbergomi cpu_fallback emulator
	$(PYTEST)

# Those, and then the slow ones: installs, every GPU architecture, and the long statistical studies.
# Then those that need PyTorch or JAX.
test-all: test $(TORCH)/installed $(JAX)/installed
	$(PYTEST) -m "slow or long_emulation"
	PYTHONPATH=$(TORCH) $(PYTEST) -m "" tests/autograd/with_torch.py
	PYTHONPATH=$(JAX) $(PYTEST) -m "" tests/autograd/with_jax.py

# Rehearses tools/card.py on the emulator, with only what a borrowed machine has. It needs micromamba.
test-card: $(DEV)/installed $(BARE)/installed
	$(DEV)/bin/pytest -o faulthandler_timeout=1800 tests/project/rehearsal.py

# Builds the images with buildah on a stand-in base, and runs them. It needs root and mmdebstrap.
test-images: $(DEV)/installed
	$(DEV)/bin/pytest -o faulthandler_timeout=1800 tests/images/built.py

# A wheel for each of Linux, macOS and Windows, in dist/.
wheels: $(WHEELS)/installed
	$(WHEELS)/bin/python tools/build_wheels.py dist

# Builds them, and runs the Linux one, and under Wine the Windows one. It needs micromamba and LLVM.
test-wheels: $(DEV)/installed
	$(DEV)/bin/pip install --quiet $(ZIG)
	$(DEV)/bin/pytest -o faulthandler_timeout=1800 tests/wheels/built.py

# Switches off each numerical safeguard, and checks that its test fails. NAMES picks some.
mutants: $(DEV)/installed
	$(DEV)/bin/python tools/mutants.py $(NAMES)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache

paper: $(PLOT)/installed
	$(PLOT)/bin/python -m benchmarks.reproduce

# Runs the benchmarks, and writes their tables and the pictures into the manual.
# RECORD=folder/card.json puts a card's measured times in the place of its projections.
figures: $(DEV)/installed $(RELEASE)/installed
	$(DEV)/bin/python -m benchmarks.figures $(NAMES) $(if $(RECORD),--record "$(RECORD)")
	$(DEV)/bin/python tools/draw_pictures.py docs/pictures

benchmark: $(TIMED)/installed
	$(TIMED)/bin/python -m benchmarks

benchmark-peer: $(TIMED)/installed $(PEER)/installed
	$(TIMED)/bin/python -m benchmarks --peer $(PEER)/bin/python

benchmark-release: $(DEV)/installed $(RELEASE)/installed
	$(DEV)/bin/python -m benchmarks.release $(RELEASE)/bin/python $(RELEASE)/source

clean:
	rm -rf .venv .venv-* build dist *.egg-info cpu_fallback/*.so cpu_fallback/build_failure.txt

$(DEMO)/installed: EXTRAS :=
$(PLOT)/installed: EXTRAS := [plot]
$(DEV)/installed: EXTRAS := [dev,$(GPU)]
$(DEMO)/installed $(PLOT)/installed $(DEV)/installed: $(BUILD_INPUTS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".$(EXTRAS)"
	touch $@

$(WHEELS)/installed: cpu_fallback/native/build.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet build "setuptools>=77" $(ZIG)
	touch $@

# It is kept apart from the environment, which must work without it. On Linux it can be several GB.
$(TORCH)/installed: | $(DEV)/installed
	$(DEV)/bin/pip install --quiet --target $(@D) torch==2.13.0
	touch $@

# Likewise. It takes the environment's NumPy and SciPy.
$(JAX)/installed: | $(DEV)/installed
	$(DEV)/bin/pip install --quiet --no-deps --target $(@D) jax==0.10.2 jaxlib==0.10.2 ml_dtypes opt_einsum
	touch $@

# The project is not installed here, and nor are openpyxl, Dask and py_lets_be_rational.
$(BARE)/installed:
	micromamba create --yes --quiet --prefix "$(CURDIR)/$(@D)" --override-channels --channel conda-forge python=3.12 pip
	$(@D)/bin/python -m pip install --quiet "numpy==2.5.*" scipy "cupy-cuda13x==14.2.*" "cuda-toolkit[nvrtc,cudart]==13.0.*" \
		pandas pyarrow typer rich filelock pytest pytest-xdist hypothesis mpmath matplotlib setuptools
	touch $@

# pfhedge needs a NumPy older than ours. On Linux, PyTorch brings several GB with it.
$(PEER)/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet pfhedge==0.23.0 torch==2.13.0
	touch $@

# Release 0.3, from this repository's history.
$(RELEASE)/installed:
	$(PYTHON) -m venv $(@D)
	git archive --prefix=source/ cac50c0 | tar -x -C $(@D)
	$(@D)/bin/pip install --quiet "./$(@D)/source[emulator]"
	touch $@
