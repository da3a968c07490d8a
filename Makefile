PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PYTEST := $(BIN)/pytest -q --dist loadfile --no-loadscope-reorder

# Tests start hundreds of processes, each of which would compile the source if bytecode is not written.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system soak lint check-deploy stubs clean

demo: $(READY)
	$(BIN)/python examples/demo.py

# Needs no root and no system program. The third worker uses the cores while another waits.
test: $(READY)
	$(PYTEST) --numprocesses 3 -m 'not system and not soak'

# Needs root and the programs that .ci/run installs. A test that lacks one skips.
test-system: $(READY)
	$(PYTEST) --numprocesses 2 -m 'system and not soak'

# Long runs of random faults.
soak: $(READY)
	$(BIN)/pytest -q -s -m soak

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/stubs.py --check
	for image in tests/release/recorded/*/proto.binpb; do $(BIN)/buf breaking proto --against $$image || exit; done

# Also needs Debian's docker-compose, nginx, prometheus, shellcheck and systemd.
check-deploy: $(READY)-deploy
	$(BIN)/python -m scripts.check_deploy

stubs: $(READY)
	$(BIN)/python scripts/stubs.py

clean:
	rm -rf .venv build dist

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

$(READY)-deploy: $(READY)
	$(BIN)/pip install --quiet --editable ".[deploy]"
	touch $@
