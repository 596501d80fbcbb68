PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/tankwise demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 3 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make bench-NAME [OUT=figures.json] [ARGS=...] runs benchmarks/NAME.py
bench-%: .venv/installed-bench
	$(BIN)/python -m benchmarks.$* --out "$(or $(OUT),build/bench-$*.json)" $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev .venv/installed-bench: .venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@ .venv/installed
