PYTHON ?= python3
BIN = .venv/bin
QUICK = tests/common tests/files tests/datasets tests/maths/test_moments.py tests/maths/test_engine.py \
	tests/maths/test_sequences.py \
	tests/recipes/test_recipe.py tests/identify tests/layers/test_layers.py
LAYERS = tests/common tests/files tests/identify tests/layers tests/maths
MODELS = tests/cli tests/exports tests/models tests/plots tests/recipes
PYTEST = -m pytest -n 2 --dist worksteal

# TensorFlow never frees what it has compiled, so each third of the tests gets fresh workers.
define all_tests
$(1)/python $(PYTEST) $(LAYERS)
$(1)/python $(PYTEST) $(MODELS)
$(1)/python $(PYTEST) $(addprefix --ignore=,$(LAYERS) $(MODELS))
endef

.PHONY: install demo test quick lint docs colab peers scoreboard

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/keras-drgp demo

test: install
	$(call all_tests,$(BIN))

quick: install
	$(BIN)/python $(PYTEST) $(QUICK)

# Hours from scratch, and it goes on where it was stopped. `make scoreboard ON=--short` takes about ten minutes.
scoreboard: install
	$(BIN)/python benchmarks/scoreboard.py $(ON)

# The tests on exactly the versions in Colab's image, which the install must leave in place.
colab:
	$(PYTHON) -m venv .venv-colab
	.venv-colab/bin/python -m pip install --quiet --constraint .ci/colab.txt --editable ".[test]"
	$(call all_tests,.venv-colab/bin)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build

# GPflow asks for NumPy 1, under which this TensorFlow crashes, so its dependencies are named by hand.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --only-binary :all: tensorflow "tensorflow-probability[tf]" \
		"numpy>=2" "gpy>=1.15" matplotlib check-shapes deprecated multipledispatch tabulate jax-sysid chronos-forecasting
	.venv-peers/bin/python -m pip install --quiet --only-binary :all: --no-deps gpflow
