PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest --numprocesses 2 --dist worksteal
unexport PYTHONDONTWRITEBYTECODE  # or each process of the tests would compile the source again

.PHONY: setup demo test test-slow lint docs test-oldest

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/torchbar fit --config configs/demo.yaml

test: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m $(PYTEST) -m "not slow"

test-slow: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m $(PYTEST) -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/mkdocs build --strict --quiet

# The suite on the oldest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv build/oldest
	$(PYTHON) tests/oldest.py > build/oldest.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 build/oldest/bin/python -m $(PYTEST)
