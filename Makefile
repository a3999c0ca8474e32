# Every target sets up what it needs: a virtual environment in $(VENV), and the build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
BUILD_TOOLS := meson-python meson ninja "Cython>=3.1" scipy
# An editable install rebuilds on import, so the build tools stay in the environment.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --no-build-isolation --editable

.PHONY: demo test lint doc sanitize benchmarks clean

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses=2 --dist=loadfile

# import-linter must see the checkout's folders, which the editable install would hide.
lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint sktt
	MESONPY_EDITABLE_SKIP=$(abspath $(VENV))/build $(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

doc: $(VENV)/.with-doc
	$(BIN)/sphinx-build --fail-on-warning --quiet doc doc/_build/html

# A second build, with bounds checks, AddressSanitizer and UBSan. Needs GCC on Linux. Python keeps
# memory until it exits, so leaks are left to tests/test_faults.py.
sanitize: $(VENV)/.with-test
	$(BIN)/python -m pip install --quiet --no-build-isolation --no-deps --upgrade . \
	  --target build/sanitized -Cbuild-dir=build/sanitize -Csetup-args=-Dboundscheck=true \
	  -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
	  -Csetup-args=-Doptimization=1
	$(PYTHON) -m venv --without-pip build/sanitized-env
	PYTHONPATH=$(abspath build/sanitized):$$($(BIN)/python -c "import site; print(site.getsitepackages()[0])") \
	  LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 PYTHONSAFEPATH=1 \
	  build/sanitized-env/bin/python -m pytest --capture=sys $(TESTS)

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf $(VENV) build dist doc/_build doc/gallery doc/generated

$(VENV)/.built: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $(BUILD_TOOLS)
	@echo "Compiling the kernels; this takes a minute or two."
	$(INSTALL) . -Cbuild-dir=$(VENV)/build
	touch $@

$(VENV)/.with-%: $(VENV)/.built
	$(INSTALL) ".[$*]" -Cbuild-dir=$(VENV)/build
	touch $@
