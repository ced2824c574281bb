# Each target makes the virtual environment that it needs.
PYTHON ?= python3

# On a machine with a GPU: make test GPU=cuda13 (or cuda12).
GPU ?= emulator

DEMO := .venv
DEV := .venv-$(GPU)
BUILD_INPUTS := pyproject.toml setup.py $(wildcard cpu_fallback/native/* gpu_rbergomi/kernels/*.h)

.PHONY: demo test lint benchmark clean

demo: $(DEMO)/installed
	$(DEMO)/bin/rbergomi price examples/book.csv

# The test workers fill the cores, so each gets one BLAS thread.
test: $(DEV)/installed
	OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy

benchmark: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks

clean:
	rm -rf .venv .venv-* build dist *.egg-info cpu_fallback/*.so cpu_fallback/build_failure.txt

$(DEMO)/installed: EXTRAS :=
$(DEV)/installed: EXTRAS := [dev,$(GPU)]
$(DEMO)/installed $(DEV)/installed: $(BUILD_INPUTS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".$(EXTRAS)"
	touch $@
