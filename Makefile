PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start Python hundreds of times, and each would compile its modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow floors lint clean

# Optimizes the co2-eor template with OPM Flow. Run again, it resumes or shows the result.
demo: $(VENV)/.hpcopt
	test -f demo/study.toml || $(BIN)/hpcopt init demo
	if test -d demo/run; then $(BIN)/hpcopt resume demo/run; \
	else $(BIN)/hpcopt run demo/study.toml --out demo/run --max-simulations 60; fi

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m "not slow"

# The rest. The SLURM tests mostly wait, so there are more processes than cores.
test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 4 --dist loadgroup -m slow

# A few tests that between them use every library, with the lowest versions that pyproject.toml allows.
FLOOR_TESTS := tests/optimize/sqp/test_qp.py tests/execution/test_settings.py \
	tests/store/test_store.py::test_a_store_is_plain_zarr \
	tests/simulators/results/test_summary.py::test_every_form_of_summary_is_read \
	tests/execution/pools/test_cluster.py::test_dask_holds_the_whole_round_and_sees_its_failures_and_memory \
	tests/execution/pools/test_cluster.py::test_attaching_uses_a_running_scheduler_and_leaves_it_as_it_was \
	tests/report/live/test_page.py::test_dasks_page_shows_the_round_as_it_stands \
	tests/test_whole_run.py

floors: $(VENV)/.floors
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-floors
	$(BIN)/uv pip install --quiet --python $(VENV)-floors --resolution lowest-direct --editable .
	$(BIN)/uv pip install --quiet --python $(VENV)-floors hypothesis playwright pytest-timeout pytest-xdist
	$(VENV)-floors/bin/python -m pytest -n 2 $(FLOOR_TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) $(VENV)-floors demo dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.hpcopt: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One extra of pyproject.toml each.
$(VENV)/.test $(VENV)/.lint $(VENV)/.floors $(VENV)/.darts $(VENV)/.benchmark: $(VENV)/.%: $(VENV)/.hpcopt
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
