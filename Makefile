# Each target first installs what it needs into .venv.
# To choose the interpreter: make test PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin

# Many tests wait for a timeout or another process, so more workers than cores finish sooner.
WORKERS ?= 4

# Without a bytecode cache, each daemon and command that a test starts compiles stovetop again.
# Sandboxes and worktrees cannot write that cache, so the source is compiled beforehand.
unexport PYTHONDONTWRITEBYTECODE
COMPILE := $(BIN)/python -m compileall -q src

.PHONY: test test-all test-vm soak lint demo bench bench-sizing kubernetes crds

test: .venv/.test
	$(COMPILE)
	$(BIN)/pytest -q --tier fast -n $(WORKERS)

# The tests that `make test` leaves out. To run both tiers: make test test-all
test-all: .venv/.ready
	$(COMPILE)
	$(BIN)/pytest -q --tier slow -n $(WORKERS)

test-vm: .venv/.ready
	tests/vm/run

soak: .venv/.ready
	PYTHONPATH=tests $(BIN)/python -m soak
	$(BIN)/pytest -q tests/fuzz --hypothesis-profile deep --timeout 900

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: .venv/.demo
	$(BIN)/stovetop batch examples/jobs.jsonl -p data --config examples/stovetop.toml
	$(BIN)/python examples/warm_and_cold.py

bench: .venv/.ready .venv/peer/.ready .venv/opencode/.ready kubernetes
	SANDLOCK=.venv/peer/bin/python $(BIN)/python bench/sandbox.py
	$(BIN)/python bench/daemon.py
	$(BIN)/python bench/worktree.py
	LLM_SANDBOX=.venv/peer/bin/python $(BIN)/python bench/container.py
	$(BIN)/python bench/agent.py
	$(BIN)/python bench/pod.py

bench-sizing: .venv/.ready
	$(BIN)/python bench/sizing.py

crds: .venv/.ready
	$(BIN)/python -m stovetop.operator.crds >deploy/crds.yaml

# A real cluster, for tests/pod, the contract and the benchmark.
kubernetes:
	tests/support/cluster/build.sh "$${XDG_CACHE_HOME:-$$HOME/.cache}/stovetop-tests/kubernetes"

# PyTorch is too large to ask of a newcomer, so it is not in the `dev` extra. The tests import only
# a part of it, which is compiled then.
.venv/.torch: Makefile | .venv/.ready
	$(BIN)/pip install --quiet --no-compile torch==2.13.0
	touch $@

# A real coding agent, for tests/agent/test_opencode.py and the benchmark.
.venv/opencode/.ready: | .venv/pyvenv.cfg
	npm install --silent --ignore-scripts --no-audit --no-fund --prefix .venv/opencode \
		opencode-linux-$$(node -p process.arch)@1.19.5
	touch $@

# E2B's SDKs for JavaScript, for tests/sdk.
.venv/e2b/.ready: | .venv/pyvenv.cfg
	npm install --silent --ignore-scripts --no-audit --no-fund --prefix .venv/e2b \
		e2b@2.62.1 @e2b/code-interpreter@2.9.1
	touch $@

# Releases that are newer than Debian's, for the tests that they bear on.
.venv/current/.ready: | .venv/pyvenv.cfg
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/current/python -c conda-forge python=3.14
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/current/git -c conda-forge 'git>=2.56'
	touch $@

.venv/peer/.ready: Makefile
	$(PYTHON) -m venv .venv/peer
	.venv/peer/bin/pip install --quiet 'llm-sandbox[docker]==0.3.46' sandlock==0.9.0
	touch $@

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("stovetop needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv .venv || { rm -f $@; exit 1; }

# Each of these three sets of packages includes the ones above it.
.venv/.demo: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable . 'pandas>=2.2'
	touch $@

.venv/.test: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable '.[test]'
	touch .venv/.demo $@

.venv/.ready: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/.demo .venv/.test $@
