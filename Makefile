PYTHON ?= python3
BIN := .venv/bin
COMPOSE ?= docker compose
PACKAGES := etvbf common sensor_node estimator_node scenarios
SYSTEMS := linux darwin win32

.PHONY: demo test lint benchmarks soak test-browser test-namespaces test-compose test-micropython

demo: .venv/.installed
	$(BIN)/etvbf demo

# The tests start hundreds of processes, which would each compile the source if PYTHONDONTWRITEBYTECODE is set.
# Live tests spend much of their time waiting, so three workers keep two cores busy.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q $(PACKAGES)
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j 3 $(addprefix mypy-,$(SYSTEMS))
	$(BIN)/lint-imports

mypy-%:
	$(BIN)/mypy --platform $* --cache-dir .mypy_cache/$*

benchmarks: .venv/.installed-dev
	for name in startup kernels imm series loss simulation capacity compare paper tracks fleet endurance watch; do \
		$(BIN)/python -m benchmarks.$$name || exit; done

soak: .venv/.installed-dev
	$(BIN)/pytest -n 2 -m soak

test-browser: .venv/.installed-dev
	$(BIN)/pytest -m browser

test-namespaces: .venv/.installed-dev
	$(BIN)/pytest -n 8 -rP -m namespaces

test-compose: .venv/.installed-dev
	COMPOSE="$(COMPOSE)" $(BIN)/pytest -m compose

test-micropython: .venv/.installed-dev
	$(BIN)/pytest -rP -m micropython

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed
