PYTHON ?= python3
BIN = .venv/bin
# Many tests wait for a process, so three keep two cores busy. Those of one file may share a port. The slow come first.
IN_PARALLEL = --numprocesses 3 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-floors lint
demo: .venv/installed
	$(BIN)/rx-pipeline demo

test: .venv/installed-dev
	$(BIN)/pytest $(IN_PARALLEL)

# The tests again, on the lowest version that pyproject.toml allows of each dependency.
test-floors: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --quiet --python .venv-floors --resolution lowest-direct --editable '.[test]'
	.venv-floors/bin/pytest $(IN_PARALLEL)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports --no-logo

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
