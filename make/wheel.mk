.PHONY: wheel

# One manylinux wheel for Python 3.11 and later. It is built from the sdist, so that one is tested
# too, and nothing stale from this folder gets in. auditwheel looks for patchelf on the path.
wheel: $(VENV)/.extra-wheel
	@rm -rf build/wheel dist/stream_dedup-*
	@echo "Building the sdist and the wheel, which takes a minute or two"
	@STREAM_DEDUP_STABLE_ABI=1 $(BIN)/python make/narrate.py $(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl
	$(BIN)/abi3audit --strict --summary dist/*.whl
	@mv build/wheel/*.tar.gz dist
	@ls dist/*
