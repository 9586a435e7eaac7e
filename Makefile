PYTHON ?= python3
BIN = .venv/bin

.PHONY: install demo test lint peers

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/keras-drgp demo

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# GPflow asks for NumPy 1, under which this TensorFlow crashes, so its dependencies are named by hand.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --only-binary :all: tensorflow "tensorflow-probability[tf]" \
		"numpy>=2" "gpy>=1.15" matplotlib check-shapes deprecated multipledispatch tabulate
	.venv-peers/bin/python -m pip install --quiet --only-binary :all: --no-deps gpflow
