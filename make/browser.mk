.PHONY: browser picture

# Debian's Chromium, for the tests of the HTML views. Nothing is done if one is on PATH.
browser:
	@command -v chromium || command -v chromium-browser || { \
	    sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
	    $$sudo apt-get -qq update && \
	    $$sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends \
	        chromium fonts-dejavu-core; }

picture: $(VENV)/.installed $(VENV)/.extra-test
	$(BIN)/python -m tests.tuning.picture docs/images/tune-report.png
