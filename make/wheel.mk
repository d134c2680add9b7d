PYTHONS ?= $(shell make/find-pythons)
NARRATE := $(BIN)/python make/narrate.py

.PHONY: wheel

# A manylinux wheel for each Python. They are built from the sdist, so that it is tested too, and
# nothing stale from this folder gets in. auditwheel looks for patchelf on the path.
wheel: $(VENV)/.extra-wheel
	@rm -rf build/wheel dist/stream_dedup-*
	@echo "Building the sdist"
	@$(NARRATE) $(BIN)/python -m build --sdist
	@set -e; for python in $(or $(PYTHONS),$(error name a Python, as in PYTHONS=python3.14)); do \
	    echo "Building the wheel for $$($$python --version), which takes about a minute"; \
	    $$python -m venv --clear build/wheel/venv; \
	    $(NARRATE) build/wheel/venv/bin/pip wheel --verbose --no-deps --no-cache-dir \
	        --wheel-dir build/wheel dist/stream_dedup-*.tar.gz; \
	done
	@echo "Checking and tagging with auditwheel"
	@PATH="$(abspath $(BIN)):$$PATH" $(NARRATE) $(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl
	@ls dist/stream_dedup-*
