PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint clean

# Optimizes the co2-eor template with OPM Flow. Run again, it resumes or shows the result.
demo: $(VENV)/.hpcopt
	test -f demo/study.toml || $(BIN)/hpcopt init demo
	if test -d demo/run; then $(BIN)/hpcopt resume demo/run; \
	else $(BIN)/hpcopt run demo/study.toml --out demo/run --max-simulations 60; fi

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 3 --dist loadgroup

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) demo dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.hpcopt: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One extra of pyproject.toml each.
$(VENV)/.test $(VENV)/.lint $(VENV)/.darts $(VENV)/.benchmark: $(VENV)/.%: $(VENV)/.hpcopt
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
