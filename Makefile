# Every target sets up what it needs: a virtual environment in $(VENV), and the build.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Giving the environment a pip of its own takes seconds, so a recent one outside it is used instead.
ifndef PYTHON_WITH_PIP
export PYTHON_WITH_PIP := $(shell $(PYTHON) -c "import pip, sys; \
  int(pip.__version__.split('.')[0]) >= 23 and print(sys.executable)" 2>/dev/null)
endif
PIP := $(if $(PYTHON_WITH_PIP),$(PYTHON_WITH_PIP) -m pip --python $(BIN)/python,$(BIN)/python -m pip) \
  install --quiet --no-compile
# An editable install rebuilds on import, so the build tools stay in the environment.
INSTALL := $(PIP) --no-build-isolation --editable

.PHONY: demo test lint doc wheel sanitize benchmarks scoreboard clean build-tools libraries

demo: $(VENV)/.built
	$(BIN)/python examples/demo.py

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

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
# memory until it exits, so leaks are left to tests/fitting/test_faults.py.
sanitize: $(VENV)/.with-test
	$(BIN)/python -m pip install --quiet --no-build-isolation --no-deps --upgrade . \
	  --target build/sanitized -Cbuild-dir=build/sanitize -Csetup-args=-Dboundscheck=true \
	  -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
	  -Csetup-args=-Doptimization=1
	$(PYTHON) -m venv --without-pip build/sanitized-env
	PYTHONPATH=$(abspath build/sanitized):$$($(BIN)/python -c "import site; print(site.getsitepackages()[0])") \
	  LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 PYTHONSAFEPATH=1 \
	  build/sanitized-env/bin/python -m pytest --capture=sys \
	  --numprocesses=2 --dist=loadfile $(TESTS)

# Linux only: auditwheel copies OpenMP into the wheel, and tags it by the C library that it needs.
wheel: $(VENV)/.with-wheel
	rm -rf build/wheel
	$(BIN)/python -m pip wheel --quiet --no-build-isolation --no-deps --wheel-dir build/wheel .
	$(BIN)/auditwheel repair --strip --wheel-dir dist build/wheel/*.whl

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/speed.py

# DATA is the folder of the real data. OPTIONS go to the script, which lists them with --help.
scoreboard: $(VENV)/.with-benchmarks
	$(BIN)/python benchmarks/scoreboard.py $(if $(DATA),--data $(DATA)) $(OPTIONS)

clean:
	rm -rf $(VENV) build dist doc/_build doc/gallery doc/generated

# These two share no package, so they can be installed at the same time.
build-tools:
	$(PIP) pip meson-python meson ninja "Cython>=3.1"
libraries:
	$(PIP) scikit-learn

$(VENV)/.built: pyproject.toml
	$(PYTHON) -m venv $(if $(PYTHON_WITH_PIP),--without-pip) $(VENV)
	$(MAKE) --no-print-directory --jobs=2 build-tools libraries
	@echo "Compiling the kernels for this CPU; this takes about a minute."
	$(INSTALL) . -Cbuild-dir=$(VENV)/build -Csetup-args=-Dvector_paths=native
	touch $@

$(VENV)/.with-test $(VENV)/.with-benchmarks: PATHS := -Csetup-args=-Dvector_paths=all
$(VENV)/.with-%: $(VENV)/.built
	$(INSTALL) ".[$*]" -Cbuild-dir=$(VENV)/build $(PATHS)
	touch $@
