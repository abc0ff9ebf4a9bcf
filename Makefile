# Every target makes its own virtual environment on first use.
PYTHON ?= python3
VENV ?= .venv
# Further requirements for a new environment, such as PINS="jax==0.10.2 jaxlib==0.10.2".
PINS ?=
RUN := $(VENV)/bin/python
# What a proof reaches in its time depends on the cores, so those benchmarks get just one.
ONE_CORE ?= $(if $(shell command -v taskset),taskset -c 0) $(RUN)
READY := $(VENV)/.installed
# pip would turn every module into bytecode, which is half of its time. Python keeps those it loads.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test quick lint docs reproduce beyond bench clean

test: $(READY)
	$(MAKE) --jobs 2 lint docs
	$(RUN) -m pytest -n 2 --dist worksteal

# The tests that are marked `quick`. What they compile is kept for the next run.
quick: lint
	JAX_COMPILATION_CACHE_DIR="$(abspath build/compiled)" $(RUN) -m pytest -n 2 --dist worksteal -m quick

lint: $(READY)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# Any warning fails the build, and so does a link to a page, heading or name that is not there.
docs: $(READY)
	$(RUN) -m sphinx --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/site

reproduce: $(READY)
	$(RUN) experiments/figure1.py
	$(RUN) experiments/figure2.py
	$(RUN) experiments/step_size_sweep.py
	$(RUN) experiments/optimality.py
	$(RUN) experiments/convexity_table.py --all-readings

# The figures that go beyond the paper.
beyond: $(READY)
	$(RUN) experiments/rate_region.py
	$(RUN) experiments/access_point_placement.py
	$(RUN) experiments/proved_gap.py
	$(RUN) experiments/fairness.py
	$(RUN) experiments/cell_free.py
	$(RUN) experiments/scenarios.py
	$(RUN) experiments/scheduling.py

# CHANNELS is the path of the published interference channels; see docs/performance.md.
bench: $(READY)
	$(RUN) experiments/benchmarks/first_answer.py
	$(RUN) experiments/benchmarks/hsd_step.py
	$(RUN) experiments/benchmarks/solve.py
	$(RUN) experiments/benchmarks/budgets.py --files tests/data/book_downlink_*.npz
	$(RUN) experiments/benchmarks/book_drop.py
	$(RUN) experiments/benchmarks/perron.py
	$(RUN) experiments/benchmarks/sampled_test.py
	$(RUN) experiments/benchmarks/scaling.py
	$(RUN) experiments/benchmarks/million_drops.py
	$(ONE_CORE) experiments/benchmarks/certificates.py $(if $(CHANNELS),--channels "$(CHANNELS)")
	$(ONE_CORE) experiments/benchmarks/schedules.py
	$(ONE_CORE) experiments/benchmarks/carriers.py
	$(ONE_CORE) experiments/benchmarks/beams.py
	$(ONE_CORE) experiments/benchmarks/objectives.py
	$(ONE_CORE) experiments/benchmarks/strong_interference.py
	$(ONE_CORE) experiments/benchmarks/global_optima.py
	$(ONE_CORE) experiments/benchmarks/rate_limits.py

clean:
	rm -rf $(VENV) build dist paper_figures/quick

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --no-compile --editable ".[docs,test]" $(PINS)
	touch $@
