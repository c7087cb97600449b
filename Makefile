PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-testbed soak lint clean

demo: .venv/.installed
	$(BIN)/sdrwsn run three-hop

test: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not testbed"

test-slow: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Deploys over SSH to network namespaces, so it needs root.
test-testbed: .venv/.dev-installed
	$(BIN)/pytest -m testbed

# Twenty minutes of faults against a deployment on the namespaces, also as root.
soak: .venv/.dev-installed
	cd tests && ../$(BIN)/python -m testbed.soak

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv dist hardware/build .hypothesis .*_cache
	find . -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "sdrwsn needs Python 3.10 or later: pass PYTHON=python3.10 to make")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
