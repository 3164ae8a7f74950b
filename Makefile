PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# What calls PyMC, PyTensor, nutpie, ArviZ or netCDF, and so can differ between their generations.
WITH_PYMC = bayescop/bayes tests/bayes tests/selection/test_compare.py \
	tests/fitting/test_fit.py tests/fitting/test_saving.py tests/fitting/test_parallel.py \
	tests/fitting/test_arviz.py tests/fitting/test_other_libraries.py \
	tests/families/test_base.py tests/checks/test_tails.py \
	"tests/test_manual.py::test_examples_run_without_warnings[pymc.md]" \
	"tests/test_manual.py::test_examples_run_without_warnings[fitting.md]"

.PHONY: demo test test-slow test-pymc studies lint docs notebooks check-notebooks package

demo: $(VENV)/has-examples
	$(BIN)/python models/discover_stocks.py

test: $(VENV)/has-test
	$(PYTEST)

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

test-pymc: $(VENV)/has-test
	$(PYTEST) -m "" $(WITH_PYMC)

studies: $(VENV)/has-test
	$(PYTEST) benchmarks/studies

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py

check-notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py --quick

package: $(VENV)/has-package
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
