# Each target sets up its virtual environment first. Nothing is installed anywhere else.
PYTHON ?= python3
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
READY := .venv/installed
READY_TO_TRAIN := .venv/installed-train
TESTS := -q --numprocesses 2 --dist loadfile --no-loadscope-reorder --continue-on-collection-errors

.PHONY: demo docs test test-all test-quick test-oldest test-newest lint install ecosystem
.PHONY: pytest pytest-quick compiled

# The demo's folder, and more flags for its script.
RUNS ?= runs
TRAINING ?=

demo: $(READY_TO_TRAIN)
	mkdir -p "$(RUNS)"
	$(BIN)/python train/stock_ppo.py --out "$$(mktemp -d "$(RUNS)/demo-XXXX")" $(TRAINING)

test: lint pytest-quick

test-quick: test

test-all: lint pytest

# Set ALL_TESTS to narrow test-all: .ci/run leaves out the tests that `make test` has just run.
ALL_TESTS ?=
pytest: compiled
	$(BIN)/pytest $(TESTS) $(ALL_TESTS)

pytest-quick: compiled
	$(BIN)/pytest $(TESTS) -m "not slow"

# Or each test process would compile the kernels for itself. A failure is the tests' to explain.
compiled: $(READY)
	-PYTHONPATH="tests/startup:$$PYTHONPATH" $(BIN)/python -m tests.compile_kernels

# These use Gymnasium's array wrappers, which refuse NumPy below 2.1.
NEED_NUMPY_2 := NumpyToTorch or ArrayConversion or every_form_of_a_policy
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	bash .ci/lower-bounds >.venv-oldest/constraints.txt
	.venv-oldest/$(SCRIPTS)/pip install --quiet --constraint .venv-oldest/constraints.txt \
		--editable ".[train,cluster,dev]"
	.venv-oldest/$(SCRIPTS)/pytest $(TESTS) -k "not ($(NEED_NUMPY_2))"

test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/$(SCRIPTS)/pip install --quiet --editable ".[train,cluster,dev]"
	.venv-newest/$(SCRIPTS)/pytest $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet
	@echo "Open site/index.html"

install: $(READY)

# Other RL libraries pin versions of their own, so they get another virtual environment.
ecosystem:
	$(PYTHON) -m venv .venv-ecosystem
	.venv-ecosystem/bin/pip install --quiet --editable . $$(grep '^torch==' constraints.txt) \
		torchrl==0.15.0 tianshou==2.1.0 "minari[create,hdf5]==0.5.4" "ray[rllib]==2.61.0"
	bash .ci/ecosystem .venv-ecosystem/bin/python

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	bash .ci/install $(BIN)/pip train,cluster,dev
	touch $@ $(READY_TO_TRAIN)

$(READY_TO_TRAIN): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	bash .ci/install $(BIN)/pip train
	touch $@
