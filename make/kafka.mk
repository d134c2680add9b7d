SEED ?= 0
SOAK_SECONDS ?= 600
PROMTOOL := $(or $(shell command -v promtool),build/promtool)

.PHONY: demo-kafka soak check-alerts

demo-kafka: $(VENV)/.installed
	$(BIN)/python -m examples.through_kafka examples/news.jsonl

soak: $(VENV)/.installed
	$(BIN)/python -m tests.kafka.soak --seed $(SEED) --seconds $(SOAK_SECONDS)

check-alerts: $(PROMTOOL)
	$(PROMTOOL) check rules ops/alerts.yml
	$(PROMTOOL) test rules ops/alerts.test.yml

# Unpacked from Debian's package, because installing that would start a server.
build/promtool:
	mkdir -p build/prometheus
	cd build/prometheus && (apt-get download prometheus || (apt-get update && apt-get download prometheus))
	dpkg-deb --extract build/prometheus/prometheus_*.deb build/prometheus
	cp build/prometheus/usr/bin/promtool $@
	rm -rf build/prometheus
