PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests and benchmarks start many processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench matrix mutation docs clean

demo: $(VENV)/.run
	@$(BIN)/sbp2sim demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	@$(BIN)/python -m tests.benchmarks $(ARGS)

matrix: $(VENV)/.test
	$(BIN)/python -m tests.matrix $(ARGS)

mutation: $(VENV)/.test
	@$(BIN)/python -m tests.mutation $(ARGS)

docs: $(VENV)/.test
	$(BIN)/python -m tests.docs.generate

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "sbp2sim needs Python 3.11 or later: name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

EXTRAS_test := [test]
EXTRAS_lint := [test,lint]

$(VENV)/.run $(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS_$*)'
	@touch $@
