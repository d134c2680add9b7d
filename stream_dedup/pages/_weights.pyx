"""How much each block of a page counts: a logistic regression on its markup and its neighbours.

tests/specification/weights.py says the same with NumPy, and explains it. The weights must have the
same bits on every CPU, so the only operations here are those that IEEE 754 rounds exactly.
"""

import json
from collections import Counter
from importlib.resources import files

import numpy as np

from stream_dedup.pages.markup import WEIGHED_MARKS, bits_of

cimport cython
from libc.math cimport floor, frexp, ldexp
from libc.stdint cimport int32_t, int64_t, uint64_t


cdef enum:
    ELEMENT, LETTERS, LINKED, ALT, STOPS, SMALL_PRINT  # the columns of a block
    START = 1, END, WIDER  # of an element
    ALL = 0, PLAIN, PROSE  # kinds of letters

    UNIT = 256
    FULL = 512
    PROSE_LETTERS = 60
    LONG_LETTERS = 1000
    STEEPNESS = 2
    MIDPOINT = 2
    BEST_SCORE = 4
    MOST_OUTSIDE = 3
    MOST_BOOST = 64

MODEL = json.loads(files("stream_dedup.pages").joinpath("model.json").read_text())
cdef int64_t[::1] COEFFICIENTS = np.array([*MODEL.values()], np.int64)
cdef int MARK_COUNT = len(WEIGHED_MARKS)
cdef uint64_t H1 = bits_of("h1"), MAIN = bits_of("main"), ARTICLE = bits_of("article")
cdef uint64_t CONTENT = bits_of("main", "article", ".content", ".main", "p", "pre", "table", "li")
SURE_FURNITURE = "nav", "footer", "select", "dialog", ".advert"
cdef uint64_t FURNITURE = bits_of(*SURE_FURNITURE, ".nav", ".footer", ".consent")


def weighted_blocks(layout):
    """For a layout that has blocks. A repeated text counts once, with its highest weight."""
    cdef int64_t[::1] weights = Weigher(layout).weights(layout.texts)
    cdef dict blocks = {}
    cdef Py_ssize_t at
    for at, text in enumerate(layout.texts):
        weight = weights[at] / <double>FULL
        if weight > blocks.get(text, 0.0):
            blocks[text] = weight
    return blocks


@cython.final
cdef class Weigher:
    cdef const int32_t[:, :] blocks, marks, elements
    cdef const uint64_t[:] bits
    cdef uint64_t furniture  # those of SURE_FURNITURE that do not have most of the prose
    cdef int64_t[:, ::1] totals  # running, of each kind of letters
    cdef Py_ssize_t count, h1
    cdef Py_ssize_t[2] cores
    cdef int64_t outside_main, outside_article, score
    cdef const int64_t* coefficient

    def __cinit__(self, layout):
        self.blocks, self.marks, self.elements = layout.blocks, layout.marks, layout.elements
        self.bits, self.count, self.h1 = layout.bits, len(layout.texts), -1
        self.outside_main, self.outside_article = self.outside(MAIN), self.outside(ARTICLE)
        cdef int64_t at, letters, plain, longest_h1 = 0
        cdef int64_t own = max(self.outside(bits_of(*SURE_FURNITURE)), LONG_LETTERS)
        cdef uint64_t mark
        for mark in map(bits_of, SURE_FURNITURE):
            plain = 0
            for at in range(self.count):
                if self.bits[at] & mark:
                    plain += self.blocks[at, LETTERS] - self.blocks[at, LINKED]
            self.furniture |= mark if plain < own else 0
        self.totals = np.zeros((self.count + 1, 3), np.int64)
        for at in range(self.count):
            letters = self.blocks[at, LETTERS]
            plain = letters - self.blocks[at, LINKED]
            self.totals[at + 1, ALL] = self.totals[at, ALL] + letters
            self.totals[at + 1, PLAIN] = self.totals[at, PLAIN] + plain
            self.totals[at + 1, PROSE] = self.totals[at, PROSE] + plain * self.is_prose(at)
            if self.bits[at] & H1 and letters - self.blocks[at, LINKED] // 2 > longest_h1:
                self.h1, longest_h1 = at, letters - self.blocks[at, LINKED] // 2
        self.cores = [self.core(0.5), self.core(0.75)]

    cdef int64_t outside(self, uint64_t marks) noexcept:
        """The letters that have none of these marks."""
        cdef int64_t at, letters = 0
        for at in range(self.count):
            letters += 0 if self.bits[at] & marks else self.blocks[at, LETTERS]
        return letters

    cdef Py_ssize_t core(self, double least) noexcept:
        """The smallest element with this share of the prose, or else the document."""
        cdef Py_ssize_t element, size, best = 0, smallest = self.count + 1
        for element in range(self.elements.shape[0]):
            size = self.elements[element, END] - self.elements[element, START]
            if size < smallest and self.share(element) >= least:
                best, smallest = element, size
        return best

    cdef inline bint is_prose(self, Py_ssize_t at) noexcept:
        return self.blocks[at, LETTERS] >= PROSE_LETTERS and not self.bits[at] & self.furniture

    cdef inline bint is_marked(self, Py_ssize_t at) noexcept:
        return self.bits[at] & (MAIN | ARTICLE) != 0 and not self.bits[at] & self.furniture

    cdef inline double between(self, Py_ssize_t start, Py_ssize_t end, int kind) noexcept:
        return self.totals[end, kind] - self.totals[start, kind]

    cdef inline double inside(self, Py_ssize_t element, int kind) noexcept:
        return self.between(self.elements[element, START], self.elements[element, END], kind)

    cdef inline double share(self, Py_ssize_t element) noexcept:
        return self.inside(element, PROSE) / (self.inside(0, PROSE) + 1)

    cdef inline void add(self, double feature) noexcept:
        self.score += self.coefficient[0] * <int64_t>(feature * UNIT)
        self.coefficient += 1

    cdef int64_t score_of(self, Py_ssize_t at, bint is_repeated) noexcept:
        """Adds the features in the order of model.json."""
        cdef double letters = self.blocks[at, LETTERS], linked = self.blocks[at, LINKED]
        cdef double all_prose = self.inside(0, PROSE) + 1
        cdef Py_ssize_t each, element, first, end
        self.score, self.coefficient = 0, &COEFFICIENTS[0]
        for each in range(MARK_COUNT):
            element = self.marks[at, each]
            self.add(0 if element < 0 else 1 if CONTENT >> each & 1 else 1 - self.share(element))
        self.add(1)
        self.add(logarithm(letters) / 4)
        self.add(self.is_prose(at))
        self.add(linked / letters)
        self.add(10 * linked > 9 * letters)
        self.add(self.blocks[at, ALT] / letters)
        self.add(min(self.blocks[at, STOPS], 3) / 3.0)
        self.add(is_repeated)
        self.add(self.blocks[at, SMALL_PRINT] > 0)
        self.add(at < self.h1)
        self.add(self.h1 < 0)
        self.add(self.totals[at, PROSE] / all_prose)
        self.add(self.totals[at, PROSE] / all_prose > 0.97)
        self.add(self.totals[at + 1, PROSE] / all_prose < 0.02)
        self.add(0 if self.bits[at] & MAIN else 1 - self.outside_main / self.inside(0, ALL))
        self.add(0 if self.bits[at] & ARTICLE else 1 - self.outside_article / self.inside(0, ALL))
        for element in self.cores:
            self.add(self.elements[element, START] <= at < self.elements[element, END])
        for each in 2, 8:
            first, end = max(at - each, 0), min(at + each + 1, self.count)
            self.add(self.between(first, end, PLAIN) / self.between(first, end, ALL))
            self.add(logarithm(1 + self.between(first, end, PROSE) / (end - first)) / 4)
        element = self.blocks[at, ELEMENT]
        for each in range(3):
            element = self.elements[element, WIDER]
            self.add(self.share(element))
            self.add(self.inside(element, PLAIN) / max(self.inside(element, ALL), 1))
        return self.score

    cdef int64_t[::1] weights(self, list texts):
        cdef int64_t[::1] values = np.empty(self.count, np.int64)
        cdef Py_ssize_t at
        cdef double bits, odds
        repeats = Counter(texts)
        for at in range(self.count):
            values[at] = self.score_of(at, repeats[texts[at]] > 1)
        cdef int64_t lift = max(0, BEST_SCORE * UNIT * UNIT - self.best_score(values))
        for at in range(self.count):
            bits = STEEPNESS * ((values[at] + lift) / <double>(UNIT * UNIT) - MIDPOINT)
            bits = min(max(bits, -16), 16)
            odds = 0 if self.bits[at] & self.furniture else power_of_two(bits)
            values[at] = <int64_t>min(max(1.125 * FULL * odds / (1 + odds), 1), FULL)
        self.bound(values)
        return values

    @cython.cdivision(False)
    cdef int64_t best_score(self, int64_t[::1] scores) except? -1:
        """The mean score of the best thousand letters, or of the best quarter if that is less."""
        cdef int64_t[:] best_first = np.argsort(scores.base)[::-1]
        cdef int64_t wanted = min(LONG_LETTERS, self.outside(self.furniture) // 4 + 1)
        cdef int64_t at, taken, total = 0, left = wanted
        for at in best_first:
            taken = 0 if self.bits[at] & self.furniture else min(left, self.blocks[at, LETTERS])
            total, left = total + taken * scores[at], left - taken
        return total // wanted

    cdef void bound(self, int64_t[::1] weights) noexcept:
        """What a page says about itself limits the harm on layouts that the model has not seen."""
        cdef bint has_marks = self.outside(H1 | MAIN | ARTICLE) < self.inside(0, ALL)
        cdef int64_t at
        cdef int64_t[2] mass = [0, 0]  # outside and inside what is marked as the content
        for at in range(self.count):
            mass[self.is_marked(at)] += weights[at] * self.blocks[at, LETTERS]
        cdef double boost = mass[0] / <double>(MOST_OUTSIDE * max(mass[1], 1))
        for at in range(self.count):
            if self.is_marked(at):
                weights[at] = <int64_t>(weights[at] * min(max(boost, 1), MOST_BOOST))
            elif not (has_marks or self.bits[at] & FURNITURE):
                weights[at] = max(weights[at], FULL // 2)


cdef inline double logarithm(double value) noexcept:
    cdef int exponent
    cdef double mantissa = frexp(value, &exponent)
    return exponent + 2 * mantissa - 2


cdef inline double power_of_two(double value) noexcept:
    return ldexp(1 + value - floor(value), <int>floor(value))
