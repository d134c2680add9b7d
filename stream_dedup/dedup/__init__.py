"""The rule and the clock. No formats and no network."""
