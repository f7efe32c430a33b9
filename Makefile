PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet
BIOME := npx --yes @biomejs/biome@2.6.11
PACKAGE := algorithms bidsapp formats interfaces reports templates workflows
# A folder's time changes when a file is added, which a strict editable install must be told of.
FOLDERS := $(shell find $(PACKAGE) -type d -not -name __pycache__)
# Builds use the locked setuptools. In isolation they would fetch the newest.
LOCKED := $(PIP) --no-build-isolation --use-pep517 --no-compile
# pip would compile on one core, and the libraries' own tests too. A stray bad file does no harm.
COMPILE := $(BIN)/python -m compileall -qq -j0 -x '/tests?/' $(VENV)/lib || true
RUNTIME_LOCK ?= requirements.lock
TEST_LOCK ?= requirements-test.lock

.PHONY: install demo docs test test-newest lint lint-web format lock

install: $(VENV)/linked

demo: install
	$(BIN)/fmrilica-demo demo-output

docs: $(VENV)/test-tools install  # always afresh, because Sphinx does not see changes to the code
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open $(CURDIR)/build/docs/index.html"

test: lint
	$(BIN)/pytest -n 2 --dist worksteal --durations 10 $(PYTEST_ARGS)

test-newest:  # the same, with the newest versions that setup.cfg allows
	rm -rf build/newest
	$(MAKE) lock test VENV=build/newest/venv \
	    RUNTIME_LOCK=build/newest/runtime.lock TEST_LOCK=build/newest/test.lock

lint: $(VENV)/test-tools install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy -p fmrilica
	$(BIN)/lint-imports

lint-web:  # needs Node.js
	$(BIOME) ci --error-on-warnings

format: $(VENV)/test-tools
	$(BIN)/ruff format
	$(BIN)/ruff check --fix
	$(BIOME) check --write

FREEZE := build/lock/bin/pip freeze --all --exclude fmrilica --exclude pip
lock:  # the newest versions: of the product's dependencies, then of what tests and docs add
	mkdir -p $(dir $(RUNTIME_LOCK) $(TEST_LOCK))
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --upgrade setuptools .
	$(FREEZE) > $(RUNTIME_LOCK)
	build/lock/bin/pip install --quiet --constraint $(RUNTIME_LOCK) '.[test,docs]'
	$(FREEZE) | grep -vxFf $(RUNTIME_LOCK) > $(TEST_LOCK)

$(VENV)/dependencies: $(RUNTIME_LOCK)
	$(PYTHON) -m venv $(VENV)
	$(PIP) --constraint $(RUNTIME_LOCK) setuptools
	$(LOCKED) --requirement $(RUNTIME_LOCK)
	$(COMPILE)
	touch $@

$(VENV)/test-tools: $(VENV)/dependencies $(TEST_LOCK)
	$(LOCKED) --constraint $(RUNTIME_LOCK) --requirement $(TEST_LOCK)
	$(COMPILE)
	touch $@

$(VENV)/linked: $(VENV)/dependencies setup.cfg $(FOLDERS)
	$(LOCKED) --no-deps --editable . --config-settings editable_mode=strict
	$(BIN)/python -m compileall -qq build/__editable__.*  # also where Python may not cache it
	touch $@
