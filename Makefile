PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint messages

demo: .venv/installed
	$(BIN)/tankwise demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The English of every reason, alarm and event, for translators.
messages: .venv/installed-dev
	mkdir -p build
	$(BIN)/pybabel -q extract --no-default-keywords -k wording:1c,2 -k plural:1c,2,3 -o build/messages.pot agent planner userfiles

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
