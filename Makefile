export PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.with-dev
ENGINES := opensearch-2 opensearch-3 elasticsearch-7 elasticsearch-8 elasticsearch-9 two-nodes segment-replication
EXTRAS_runtime := .
EXTRAS_demo := .[demo]
EXTRAS_dev := .[dev,demo,aws,redis]

.PHONY: install demo test lint kernels programs test-all soak soak-crowd soak-shop fuzz differential bench performance docs

install: .venv/.with-runtime

$(BIN)/pip:
	scripts/install-programs python
	$(PYTHON) -m venv .venv

.venv/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '$(EXTRAS_$*)'
	@touch $@

demo: .venv/.with-demo
	scripts/install-programs demo
	$(BIN)/sidecar demo $(ARGS)

# The steps before the tests do not wait for each other, which saves a fresh machine a minute or two.
test: | $(BIN)/pip
	$(MAKE) --no-print-directory --jobs 3 programs kernels lint
	$(BIN)/pytest -q -n 2 --dist loadgroup $(ARGS)

programs:
	scripts/install-programs test

kernels: $(READY)
	$(BIN)/python -m compileall -q sidecar tests/support
	$(BIN)/python -m tests.support.preloaded

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Also needs Node.js with npm, and a JDK of 21 or later.
test-all: test
	for engine in $(ENGINES); do $(BIN)/pytest -q --engine $$engine || exit 1; done

soak: $(READY)
	$(BIN)/python -m tests.soak $(ARGS)

soak-crowd: $(READY)
	$(BIN)/python -m tests.soak.crowd $(ARGS)

soak-shop: $(READY)
	$(BIN)/python -m tests.soak.deployment $(ARGS)

fuzz: $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

differential: $(READY)
	$(BIN)/python -m tests.differential $(ARGS)

# The table of docs/performance.md, in about 50 minutes.
performance: $(READY)
	$(BIN)/python -m tests.bench shop/writes site/writes retrieval/writes archive/writes \
		trec-2005/sources/reads trec-2006/sources/writes --limit 24000 --second-half-only --summary \
		--contenders sidecar,nginx,varnish,request-cache \
		--also archive/writes=sidecar:prefetch.pages=4 --also archive/writes=sidecar:snippets.supersnippets=true $(ARGS)

bench: $(READY)
	$(BIN)/python -m tests.bench $(ARGS)

# Rewrites the files that are generated from the settings and the metrics.
docs: $(READY)
	$(BIN)/python -m tests.generated
