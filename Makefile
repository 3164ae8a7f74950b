PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks check-notebooks

demo: $(VENV)/has-examples
	$(BIN)/python models/one_factor_stocks.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m slow

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/python -m pdoc --docformat numpy --no-show-source --output-directory build/api bayescop

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py

check-notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py --quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
