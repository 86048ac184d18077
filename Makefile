PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Modules are byte-compiled on first import, which is much quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint docs tutorials

demo: $(VENV)/demo
	$(BIN)/python examples/demo.py

test: $(VENV)/dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-all: $(VENV)/dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	$(BIN)/mkdocs build --strict

tutorials: $(VENV)/demo
	$(BIN)/python tools/run_pages.py README.md docs/tutorials/*.md

# Each stamp stands for the extra of the same name.
$(VENV)/demo $(VENV)/dev $(VENV)/docs: $(VENV)/%: pyproject.toml
	test -x $(BIN)/python || "$(PYTHON)" -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
