PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-oldest test-browser claims compositions lint docs site benchmark gpu gpu-cost weights

demo: $(VENV)/.with-nothing
	mkdir -p output
	$(BIN)/jaxvbs smooth examples/track.csv --output output/track.csv --plot output/track.png

test: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile -m "not (slow or exhaustive)"

# What uses pandas, on the oldest version that pyproject.toml allows.
test-oldest: $(VENV)/.with-test
	$(BIN)/uv pip install --quiet --python $(BIN)/python --target $(VENV)/oldest --no-deps \
		$$(grep -o 'pandas>=[0-9.]*' pyproject.toml | tr '>' '=') pytz tzdata
	PYTHONPATH=$(VENV)/oldest $(BIN)/pytest tests/test_files.py tests/test_tables.py

# The HTML report in Chromium, which you install yourself.
test-browser: $(VENV)/.with-test $(VENV)/.with-browser
	$(BIN)/pytest tests/browser.py

# The tests that compile longest.
test-slow: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m slow

# The simulation studies behind the docs' claims of accuracy. It prints what they measure.
claims: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -rP tests/claims_*.py

# Every two features traced together, and a sample run against a dense solve.
compositions: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 --dist=worksteal tests/every_composition.py
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m exhaustive

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the code of the README, the docs, the docstrings, the examples and the notebooks.
docs: $(VENV)/.with-test
	$(BIN)/pytest --numprocesses=2 --dist=worksteal tests/manual.py

# The manual, with search and a reference, in output/site. A warning or a broken link fails it.
site: $(VENV)/.with-site
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/layer.py

# Checks and times on a GPU. It installs nothing: PYTHON, or else the environment here, must have JAX.
gpu:
	@python=$(PYTHON); $$python -c 'import equinox, jax' 2>/dev/null || python=$(BIN)/python; \
	PYTHONPATH=.$${PYTHONPATH:+:$$PYTHONPATH} $$python benchmarks/gpu.py

# Counts the launches, bytes and memory of the main programs on an H100, and needs no GPU.
gpu-cost: $(VENV)/.with-nothing
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)'); \
	$(BIN)/uv pip install --quiet --python $(BIN)/python --target $(VENV)/cuda \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version nvidia-cuda-nvcc
	PYTHONPATH=$(VENV)/cuda $(BIN)/python benchmarks/gpu_cost.py $(ROWS)

# Trains the networks of `auto` and `Filter(n)` anew, or goes on where it was stopped.
weights: $(VENV)/.with-nothing
	$(BIN)/python -m training

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.with-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.$(if $(filter nothing,$*),,[$*])'
	touch $@
