PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test

.venv/.demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[mpich]"
	touch $@

.venv/.test: .venv/.demo
	$(BIN)/pip install --quiet --editable ".[mpich,test]"
	touch $@

demo: .venv/.demo
	mkdir -p out
	$(BIN)/mpiexec -n 2 $(BIN)/gpmpi run jobs/absorber.toml -o out/positive-P.h5 --overwrite --set gauge.drift=none
	$(BIN)/mpiexec -n 2 $(BIN)/gpmpi run jobs/absorber.toml -o out/gauge.h5 --overwrite
	$(BIN)/gpmpi plot out/gauge.h5 out/positive-P.h5 -o out/absorber.png

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2
