"""What `serve` does behind its routes: it reads documents, and judges them in batches."""
