# Each target builds the environment it needs, in $(VENV). Choose another Python with
# `make test PYTHON=python3.13 VENV=.venv313`.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
CUDA ?= .venv-cuda
CARD ?= a100
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest test-cuda validate lint docs bench compile-for

demo: $(VENV)/.has-plain
	$(BIN)/jaxepi demo

# Each worker starts on its own run of whole folders, whose tests share what they compile.
test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m 'not slow'

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

# The oldest versions that pyproject.toml allows. They have wheels for Python 3.11.
test-lowest: $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pytest -n auto --dist worksteal $$(grep -v '^#' .ci/lowest-tests.txt)

# These two compile for a GPU, and need none. Linux only.
test-cuda: $(CUDA)/.has-compiler
	JAX_PLATFORMS=cpu $(CUDA)/bin/python -m pytest -n auto validation/test_cuda.py

compile-for: $(CUDA)/.has-compiler
	JAX_PLATFORMS=cpu $(CUDA)/bin/jaxepi bench --compile-for $(CARD)

validate: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -rs validation

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

# Runs the tutorials. `make docs TUTORIALS=stored` shows the output kept in their Markdown instead.
docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(PARTS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxepi needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out plain,$*),[$*])'
	@touch $@

$(LOWEST)/pins.txt: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $@.new
	$(LOWEST)/bin/python -m pip install --quiet --constraint $@.new --editable '.[test,bench]'
	@mv $@.new $@

# Apart from the rest, as with the plugin installed every start of JAX looks for a driver.
$(CUDA)/.has-compiler: pyproject.toml
	$(PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/python -m pip install --quiet --editable '.[compile,test]'
	@touch $@
