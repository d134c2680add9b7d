.PHONY: demo

demo: $(VENV)/.installed
	@mkdir -p build
	$(BIN)/stream-dedup run examples/news.jsonl --output build/demo.jsonl
	@echo
	@$(BIN)/python examples/show_matches.py < build/demo.jsonl
