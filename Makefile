# Every target runs in an environment of its own, made on first use.
PYTHON ?= python3
VENV   ?= .venv
# Extras for `make test`. Without all of cholmod,storm,dask, some tests are skipped.
EXTRAS ?=
BIN    := $(VENV)/bin
comma  := ,
TOOLS  := $(VENV)/.has-dev$(subst $(comma),-,$(EXTRAS:%=-%))

.PHONY: demo test tutorial test-long test-oldest test-newest both-forms list-public bounds-check soak lint docs references bench bench-once wheel-check

demo: $(VENV)/.has-sparsezv
	$(BIN)/sparsezv check data/storage.toml 'P=? [ X (!"new" U "down") ]' --seed 1

test: $(TOOLS) demo
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

tutorial: $(TOOLS)
	$(BIN)/python -m pytest -m long tests/test_manual.py -k tutorial

test-long: $(TOOLS)
	$(BIN)/python -m pytest --numprocesses 2 -m long

# The tests on the least version of each package that pyproject.toml allows, and on the greatest.
# Each gets a new environment. Choose the interpreter with PYTHON, and some tests with TESTS.
test-oldest: PINS = $$($(PYTHON) .ci/floors.py $(EXTRAS))
test-oldest test-newest:
	$(PYTHON) -m venv --clear $(VENV)-$@
	$(VENV)-$@/bin/python -m pip install --quiet --editable '.[dev$(EXTRAS:%=$(comma)%)]' $(PINS)
	$(VENV)-$@/bin/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

# A sample of the tests, in which each call of a kernel is also interpreted and the bits compared.
both-forms: $(TOOLS)
	SPARSEZV_BOTH_FORMS=1 $(BIN)/python -m pytest --numprocesses 2 \
		tests/exact/test_untimed.py tests/exact/test_timed.py tests/linalg/test_minimal.py \
		tests/io/test_writers.py tests/sampling/test_moments.py tests/sampling/test_controls.py

# The tests that read the public files.
list-public: $(TOOLS)
	$(BIN)/python -m pytest --collect-only -qq -m "public and not long"

# The solvers' tests with every index checked.
bounds-check: $(TOOLS)
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -m "" tests/soak tests/linalg/test_elimination.py

# Random chains against independent values. Other chains come with SEED=1000000.
ANSWERS ?= 100000
SEED    ?= 0
soak: $(TOOLS)
	$(BIN)/python -m tests.soak --answers $(ANSWERS) --seed $(SEED)

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The Python reference, from the docstrings.
docs: $(TOOLS)
	$(BIN)/python docs/reference.py

# The published results of the public models, up to three million states.
references: $(VENV)/.has-dev-storm
	SPARSEZV_MAX_STATES=3e6 $(BIN)/python -m pytest -m "" tests/languages/test_public_models.py

bench: $(TOOLS)
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=same --show-stderr --set-commit-hash $$(git rev-parse HEAD)

# Each benchmark once, at its smallest size.
bench-once: $(TOOLS)
	$(BIN)/asv machine --yes >/dev/null
	SPARSEZV_BENCH_SMALL=1 $(BIN)/asv run --python=same --show-stderr --quick --dry-run

wheel-check: $(TOOLS)
	bash .ci/wheel-check $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-sparsezv: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q sparsezv
	@touch $@

$(VENV)/.has-dev $(filter-out $(VENV)/.has-dev,$(sort $(TOOLS) $(VENV)/.has-dev-storm)): $(VENV)/.has-sparsezv
	$(BIN)/python -m pip install --quiet --editable '.[$(subst -,$(comma),$(@F:.has-%=%))]'
	@touch $@
