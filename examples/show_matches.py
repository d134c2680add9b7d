"""Prints the verdicts of tagged JSON Lines on standard input, each duplicate above its original."""

import json
import sys


def opening(text: str) -> str:
    width = 60 if text.isascii() else 30  # Han characters are twice as wide
    return text if len(text) <= width else f"{text[:width]}..."


texts = {}
for line in sys.stdin:
    record = json.loads(line)
    verdict, text = record["dedup"], opening(record["text"])
    texts[record["id"]] = text
    print(f"{record['id']:<12} {verdict['status']:<10} {text}")
    if original := verdict["duplicate_of"]:
        match = f"{verdict['similarity']:.2f} of {original}"
        print(f"{match:>22}  {texts[original]}")
