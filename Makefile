# Every target sets up what it needs: a virtual environment in $(VENV), and the build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
BUILD_TOOLS := meson-python meson ninja "Cython>=3.1" scipy
# An editable install rebuilds on import, so the build tools stay in the environment.
INSTALL := $(BIN)/python -m pip install --quiet --no-build-isolation --editable

.PHONY: demo test lint doc benchmarks clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(BIN)/pytest

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint sktt
	$(BIN)/mypy

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) build dist

$(VENV)/.built: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(BUILD_TOOLS)
	@echo "Compiling the kernels; this takes a minute or two."
	$(INSTALL) . -Cbuild-dir=$(VENV)/build
	touch $@

$(VENV)/.with-%: $(VENV)/.built
	$(INSTALL) ".[$*]" -Cbuild-dir=$(VENV)/build
	touch $@
