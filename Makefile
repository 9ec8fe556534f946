PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint docs notebooks dist

demo: $(VENV)/.demo
	$(BIN)/python -m qcvar_qiskit.demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The same tests, with every dependency at the lowest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' | grep -v setuptools > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/floors.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 $(VENV)-oldest/bin/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W docs docs/_build

notebooks: $(VENV)/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

dist: $(VENV)/.dev
	$(BIN)/python -m build

$(BIN)/python:
	@echo "Making an environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)

# One stamp file per extra records that it is installed.
$(VENV)/.demo $(VENV)/.dev: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Qiskit, Aer and the other dependencies. This takes a minute or two, once."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
