.PHONY: browser picture

# Debian's Chromium, for the tests of the HTML views. Nothing is done if one is on PATH.
browser:
	@command -v chromium || command -v chromium-browser || $(call apt_install,chromium fonts-dejavu-core)

picture: $(VENV)/.installed $(VENV)/.extra-test
	$(BIN)/python -m tests.tuning.picture docs/images/tune-report.png
