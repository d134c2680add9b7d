"""The originals in the window: their rows in RocksDB and the band tables that find them."""
