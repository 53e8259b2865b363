PYTHON ?= python3
BIN := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
STORE := demo/sveitr.zarr

# Packages are installed without bytecode, so that only the modules in use are ever compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: .venv-demo/ready
	.venv-demo/$(BIN)/episweep run demo -o $(STORE)
	.venv-demo/$(BIN)/python scripts/demo_query.py $(STORE)
	.venv-demo/$(BIN)/episweep report $(STORE) -o demo/report.html

test: .venv-test/ready
	.venv-test/$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv-test/ready
	.venv-test/$(BIN)/ruff check .
	.venv-test/$(BIN)/ruff format --check .
	.venv-test/$(BIN)/mypy

bench: .venv-bench/ready
	.venv-bench/$(BIN)/python -m bench

.venv-test/ready: EXTRAS := [test]
.venv-bench/ready: EXTRAS := [bench]
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/$(BIN)/python -m pip install --quiet --no-compile --editable ".$(EXTRAS)"
	touch $@
