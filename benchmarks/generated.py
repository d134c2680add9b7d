"""Seeded text for the index's benchmarks, made fast enough for millions of documents."""

import numpy as np

WORDS = 100
_LETTERS = np.random.default_rng(0).integers(ord("a"), ord("z") + 1, (2**16, 8), dtype=np.uint8)
_LETTERS[:, -1] = ord(" ")
_VOCABULARY = _LETTERS.view(np.uint64).ravel()


def word_numbers(seed: int, documents: int, words: int = WORDS) -> np.ndarray:
    """A row for each document. Rows from different seeds are unrelated."""
    return np.random.default_rng(seed).integers(0, 2**16, (documents, words), dtype=np.uint16)


def as_texts(numbers: np.ndarray) -> list[str]:
    whole, length = _VOCABULARY[numbers].tobytes().decode(), 8 * numbers.shape[1]
    return [whole[start : start + length] for start in range(0, len(whole), length)]


def with_template(numbers: np.ndarray, template_words: int) -> np.ndarray:
    """Every document now starts as the first does."""
    pages = numbers.copy()
    pages[:, :template_words] = numbers[0, :template_words]
    return pages


def with_new_ending(numbers: np.ndarray, words: int) -> np.ndarray:
    copies = numbers.copy()
    copies[:, -words:] += 1
    return copies


def with_light_edits(numbers: np.ndarray, words: int) -> np.ndarray:
    """The changed words lie apart, since the guard takes adjacent ones for another passage."""
    copies = numbers.copy()
    step = numbers.shape[1] // words
    copies[:, step // 2 :: step] += 1
    return copies
