# Each target sets up what it needs in $(VENV); only python3 (3.11 or later) and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# The Python that QGIS uses.
QGIS_PYTHON ?= /usr/bin/python3
LOWEST ?= .venv-lowest
UV := $(LOWEST)/bin/uv pip
UV_OPTIONS := --quiet --native-tls --python $(LOWEST)/bin/python

.PHONY: help demo test test-lowest lint docs gallery benchmark qgis-plugin test-qgis qgis-screenshots

help:
	@echo "make demo         grid a noisy survey into output/, and print its error"
	@echo "make test         run the tests, doctests, documentation and examples"
	@echo "make test-lowest  run them with the lowest version of each dependency (Python 3.11)"
	@echo "make qgis-plugin  build the QGIS plugin into dist/"
	@echo "make test-qgis    install that plugin in QGIS, and test it there"
	@echo "make lint         check style, types and import layers"
	@echo "make docs         build the manual into build/site"
	@echo "make gallery      redraw the manual's gallery, and its figure of the model"
	@echo "make benchmark    print the accuracy and speed tables (slow)"

demo: $(VENV)/.has-plot
	$(BIN)/python examples/demo.py

# One BLAS thread for each of the two test processes.
test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile -rfEs $(ARGS)

# Each bound in pyproject.toml is installed exactly. Compiled code is cached apart, since every
# version of numba discards that of another.
test-lowest: $(LOWEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba OPENBLAS_NUM_THREADS=1 \
	$(LOWEST)/bin/python -m pytest -n 2 --dist loadfile -rfEs $(ARGS)

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(UV) compile $(UV_OPTIONS) --resolution lowest-direct --no-deps --extra all --upgrade \
	--output-file $(LOWEST)/bounds.txt pyproject.toml
	$(UV) install $(UV_OPTIONS) --constraint $(LOWEST)/bounds.txt --editable ".[suite]"
	@touch $@

qgis-plugin: $(VENV)/.has-plot
	$(BIN)/python qgis_plugin/build_zip.py dist

test-qgis: qgis-plugin
	@$(QGIS_PYTHON) -c 'import qgis.core, pytest' || { echo "This needs QGIS and pytest in" \
	"QGIS_PYTHON=$(QGIS_PYTHON). On Debian: apt install qgis python3-qgis python3-pytest" \
	"python3-venv"; exit 1; }
	OPENBLAS_NUM_THREADS=1 $(QGIS_PYTHON) -m pytest qgis_plugin/tests -rfEs $(ARGS)

# This needs QGIS and xvfb-run.
qgis-screenshots: qgis-plugin
	$(BIN)/python qgis_plugin/tests/walk_through.py docs/qgis

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always from scratch, since Sphinx does not know that some pages are made from the code.
docs: $(VENV)/.has-docs
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html in a browser."

gallery: $(VENV)/.has-plot
	cd docs/gallery && for script in ../../examples/gallery/*.py; do \
	"$(abspath $(BIN))/python" $$script || exit; done
	cd docs && "$(abspath $(BIN))/python" model_figure.py

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.process

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"Python 3.11 or later is needed. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing geo-csrbf[$*] into $(VENV); the first time takes a few minutes."
	$(INSTALL) ".[$*]"
	@touch $@

.PRECIOUS: $(BIN)/pip
