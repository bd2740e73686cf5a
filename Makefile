PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
ENGINES := opensearch-2 opensearch-3 elasticsearch-7 elasticsearch-8 elasticsearch-9 two-nodes segment-replication

.PHONY: install demo test test-all soak fuzz differential bench docs

install: $(READY)

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "Python 3.11 or later, with venv, was not found as '$(PYTHON)'."; \
	  echo "Install it (apt install python3 python3-venv, or brew install python@3.11), or name it: make PYTHON=python3.11"; \
	  exit 1; }
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev,aws,redis]'
	@touch $@

demo: $(READY)
	$(BIN)/sidecar demo $(ARGS)

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q sidecar tests/support
	$(BIN)/pytest -q -n 2 --dist loadgroup $(ARGS)

# Also needs Node.js with npm, and a JDK of 21 or later.
test-all: test
	for engine in $(ENGINES); do $(BIN)/pytest -q --engine $$engine || exit 1; done

soak: $(READY)
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

differential: $(READY)
	$(BIN)/python -m tests.differential $(ARGS)

bench: $(READY)
	$(BIN)/python -m tests.bench $(ARGS)

# Rewrites the files that are generated from the settings and the metrics.
docs: $(READY)
	$(BIN)/python -m tests.generated
