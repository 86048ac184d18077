PYTHON ?= python3
BIN := .venv/bin
# Modules are byte-compiled on first import, which is much quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint docs tutorials

demo: .venv/demo
	$(BIN)/python examples/demo.py

test: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-all: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/mkdocs build --strict

tutorials: .venv/demo
	$(BIN)/python tools/run_pages.py README.md docs/tutorials/*.md

# Each stamp stands for the extra of the same name.
.venv/demo .venv/dev .venv/docs: .venv/%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
