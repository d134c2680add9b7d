"""Self-contained HTML pages: templates, their security policy, and charts."""
