PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test slow lint lowest bench clean

demo: .venv/.product
	$(BIN)/navsim run cubesat --report

# The tests start hundreds of processes. Where Python may not write bytecode, each would compile the source again.
test: .venv/.dev
	$(BIN)/python -m compileall -q navsim navsvc protocols sim
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not slow' $(ARGS)

slow: .venv/.dev
	$(BIN)/pytest --numprocesses 2 -m slow $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lowest: .venv/.dev
	.ci/lowest $(BIN)

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info .*_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "navsim needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	@touch $@

# pip would compile the bytecode on one core.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(PIP) --no-compile --editable '.[dev]'
	-$(BIN)/python -m compileall -qq -j 0 .venv/lib
	@touch $@ .venv/.product

.venv/.bench: pyproject.toml | $(BIN)/python
	$(PIP) --editable '.[bench]'
	@touch $@ .venv/.product
