PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BIOME := npx --yes @biomejs/biome@2.6.11
PACKAGE := algorithms bidsapp formats interfaces reports templates workflows
# A folder's time changes when a file is added, which a strict editable install must be told of.
FOLDERS := $(shell find $(PACKAGE) -type d -not -name __pycache__)

.PHONY: install demo test lint lint-web format lock

install: $(VENV)/linked

demo: install
	$(BIN)/fmrilica-demo demo-output

test: lint
	$(BIN)/pytest -n 2 --dist worksteal $(PYTEST_ARGS)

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

lock:  # the versions in the container
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --upgrade setuptools .
	build/lock/bin/pip freeze --all --exclude fmrilica --exclude pip > requirements.lock

$(VENV)/dependencies: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip setuptools
	$(BIN)/pip install --quiet -e . --config-settings editable_mode=strict
	touch $@

$(VENV)/test-tools: $(VENV)/dependencies
	$(BIN)/pip install --quiet -e '.[test]' --config-settings editable_mode=strict
	touch $@

$(VENV)/linked: $(VENV)/dependencies $(FOLDERS)
	$(BIN)/pip install --quiet --no-deps --no-build-isolation -e . --config-settings editable_mode=strict
	touch $@
