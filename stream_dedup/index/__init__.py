"""The originals in the window, in RocksDB, and the segments that find them.

Read docs/internals/index.md for the words, then index.py and manifest.py.
"""
