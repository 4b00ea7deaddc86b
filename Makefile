PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs benchmark

demo: $(VENV)/.with-nothing
	mkdir -p output
	$(BIN)/jaxvbs smooth examples/track.csv --output output/track.csv --plot output/track.png

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the code of the README, the docs, the examples and the notebooks.
docs: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 tests/manual.py

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python benchmarks/speed.py

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.with-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.$(if $(filter nothing,$*),,[$*])'
	touch $@
