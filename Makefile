PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip --quiet --disable-pip-version-check
KERNEL := setup.py $(shell find stream_dedup -name '*.pyx' -o -name '*.px[di]' -o -name '*.[ch]')

# A recipe that installs Debian packages.
apt_install = { \
    sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
    $$sudo apt-get -qq update && \
    $$sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends $(1); }

.PHONY: install test lint clean

install: $(VENV)/.installed

# A process more than CI has cores, since the Kafka tests spend much of their time waiting.
test: $(VENV)/.installed $(VENV)/.extra-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile

lint: $(VENV)/.installed $(VENV)/.extra-test $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist *.egg-info
	find stream_dedup -name '*.so' -delete

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	    echo "This needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	@echo "Making a virtual environment in $(VENV)"
	@$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.installed: pyproject.toml $(KERNEL) | $(BIN)/python
	@echo "Installing into $(VENV), which takes a minute or two"
	@$(BIN)/python make/narrate.py $(BIN)/pip install --verbose --editable .
	@touch $@

# Read from pyproject.toml, because installing ".[extra]" would compile the kernel again.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	@echo "Installing the $* extra into $(VENV)"
	@$(BIN)/python make/extra.py $* > $@.txt
	@$(PIP) install --requirement $@.txt
	@mv $@.txt $@

include $(wildcard make/*.mk)
