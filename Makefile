PYTHON ?= python3
BIN := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
STORE := demo/sveitr.zarr

# Packages are installed without bytecode, so that only the modules in use are ever compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-extended test-newest lint docs bench

demo: .venv-demo/ready
	.venv-demo/$(BIN)/episweep run demo -o $(STORE)
	.venv-demo/$(BIN)/python scripts/demo_query.py $(STORE)
	.venv-demo/$(BIN)/episweep report $(STORE) -o demo/report.html

PYTEST := .venv-test/$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv-test/ready
	$(PYTEST)

test-extended: .venv-test/ready
	$(PYTEST) -m "extended and not slow"

# Give the newest Python as PYTHON.
test-newest: .venv-newest/ready
	.venv-newest/$(BIN)/python scripts/solve_one_case.py

lint: .venv-test/ready
	.venv-test/$(BIN)/ruff check .
	.venv-test/$(BIN)/ruff format --check .
	.venv-test/$(BIN)/mypy

docs: .venv-docs/ready
	.venv-docs/$(BIN)/sphinx-build --quiet --fail-on-warning docs site
	@echo Open site/index.html

bench: .venv-bench/ready
	.venv-bench/$(BIN)/python -m bench

# uv is several times quicker, but does not read pip's settings, such as a site's own index.
IN_VENV = .venv-$*/$(BIN)/python -m
INSTALL = install --quiet --editable ".$(EXTRAS)"
.venv-test/ready: EXTRAS := [test]
.venv-docs/ready: EXTRAS := [docs]
.venv-bench/ready: EXTRAS := [bench]
.venv-%/ready: pyproject.toml
	@$(PYTHON) scripts/check_python.py
	$(PYTHON) -m venv --clear .venv-$*
	$(IN_VENV) pip install --quiet uv && $(IN_VENV) uv pip $(INSTALL) || $(IN_VENV) pip $(INSTALL)
	touch $@
