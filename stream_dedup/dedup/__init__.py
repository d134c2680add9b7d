"""The rule, and the engine that applies it to an index. No file formats and no network.

Read tests/specification/rule.py first, then engine.py. For upsert, read the two versions.py.
"""
