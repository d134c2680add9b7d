"""How much each block of a page counts: a logistic regression on its markup and its neighbours.

tests/specification/weights.py says the same with NumPy, and explains it. The weights must have the
same bits on every CPU, so the only operations here are those that IEEE 754 rounds exactly.
"""

import json
from collections import Counter
from importlib.resources import files

import numpy as np

from stream_dedup.pages.markup import MARKS, WEIGHED_MARKS

cimport cython
from libc.math cimport floor, frexp, ldexp
from libc.stdint cimport int32_t, int64_t, uint8_t


cdef enum:
    ELEMENT, LETTERS, LINKED, ALT, STOPS, SMALL_PRINT  # the columns of a block

cdef enum:
    PARENT, START, END, WIDER  # of an element

cdef enum:
    ALL, PLAIN, PROSE  # kinds of letters

cdef enum:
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

CONTENT = "main", "article", ".content", ".main", "p", "pre", "table", "li"
FURNITURE = "nav", "footer", "select", "dialog", ".nav", ".footer", ".consent", ".advert"
cdef int64_t[::1] COEFFICIENTS = np.array([*MODEL.values()], np.int64)
cdef uint8_t[::1] IS_CONTENT_MARK = np.isin(WEIGHED_MARKS, CONTENT)
cdef int H1 = MARKS.index("h1")
cdef int[2] CONTAINERS = [MARKS.index("main"), MARKS.index("article")]
cdef int[5] SURE_FURNITURE = [*map(MARKS.index, ("nav", "footer", "select", "dialog", ".advert"))]


def weighted_blocks(layout):
    """For a layout that has blocks. A repeated text counts once, with its highest weight."""
    cdef Weigher weigher = Weigher(layout)
    cdef int64_t[::1] weights = weigher.weights()
    cdef dict blocks = {}
    cdef Py_ssize_t at
    weigher.bound(weights, layout)
    for at, text in enumerate(layout.texts):
        weight = weights[at] / <double>FULL
        if weight > blocks.get(text, 0.0):
            blocks[text] = weight
    return blocks


@cython.final
cdef class Weigher:
    cdef const int32_t[:, :] blocks, marks, elements
    cdef int64_t[:, ::1] totals  # running, of each kind of letters
    cdef uint8_t[::1] is_furniture
    cdef list texts
    cdef object repeats
    cdef Py_ssize_t count, h1
    cdef Py_ssize_t[2] cores
    cdef int64_t[2] outside  # the letters outside each of CONTAINERS
    cdef int64_t score
    cdef const int64_t* coefficient

    def __cinit__(self, layout):
        self.blocks, self.marks, self.elements = layout.blocks, layout.marks, layout.elements
        self.texts, self.repeats, self.count = layout.texts, Counter(layout.texts), len(layout.texts)
        self.find_furniture()
        self.totals = np.zeros((self.count + 1, 3), np.int64)
        cdef Py_ssize_t at, kind
        cdef int64_t letters, linked, longest_h1 = 0
        self.h1 = -1
        for at in range(self.count):
            letters, linked = self.blocks[at, LETTERS], self.blocks[at, LINKED]
            self.totals[at + 1, ALL] = self.totals[at, ALL] + letters
            self.totals[at + 1, PLAIN] = self.totals[at, PLAIN] + letters - linked
            self.totals[at + 1, PROSE] = self.totals[at, PROSE] + (letters - linked) * self.is_prose(at)
            for kind in range(2):
                self.outside[kind] += letters * (self.marks[at, CONTAINERS[kind]] < 0)
            if self.marks[at, H1] >= 0 and letters - linked // 2 > longest_h1:
                self.h1, longest_h1 = at, letters - linked // 2
        self.cores = [self.core(0.5), self.core(0.75)]

    cdef find_furniture(self):
        """Menus, footers, dialogs and adverts, unless those of one kind have most of the prose."""
        cdef int64_t[5] plain = [0, 0, 0, 0, 0]
        cdef int64_t own = 0
        cdef Py_ssize_t at, kind
        cdef bint is_own
        for at in range(self.count):
            is_own = True
            for kind in range(5):
                if self.marks[at, SURE_FURNITURE[kind]] >= 0:
                    plain[kind] += self.blocks[at, LETTERS] - self.blocks[at, LINKED]
                    is_own = False
            own += self.blocks[at, LETTERS] * is_own
        self.is_furniture = np.zeros(self.count, np.uint8)
        for kind in range(5):
            for at in range(self.count if plain[kind] < max(own, LONG_LETTERS) else 0):
                self.is_furniture[at] |= self.marks[at, SURE_FURNITURE[kind]] >= 0

    cdef Py_ssize_t core(self, double least) noexcept:
        """The smallest element with this share of the prose, or else the document."""
        cdef Py_ssize_t element, size, best = 0, smallest = self.count + 1
        for element in range(self.elements.shape[0]):
            size = self.elements[element, END] - self.elements[element, START]
            if size < smallest and self.share(element) >= least:
                best, smallest = element, size
        return best

    cdef inline bint is_prose(self, Py_ssize_t at) noexcept:
        return self.blocks[at, LETTERS] >= PROSE_LETTERS and not self.is_furniture[at]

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
        for each in range(IS_CONTENT_MARK.shape[0]):
            element = self.marks[at, each]
            self.add(0 if element < 0 else 1 if IS_CONTENT_MARK[each] else 1 - self.share(element))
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
        for each in range(2):
            element = self.marks[at, CONTAINERS[each]]
            self.add(1 - self.outside[each] / self.inside(0, ALL) if element < 0 else 0)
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

    cdef int64_t[::1] weights(self):
        """From 1 to FULL."""
        cdef int64_t[::1] values = np.empty(self.count, np.int64)
        cdef Py_ssize_t at
        cdef double bits, odds
        for at in range(self.count):
            values[at] = self.score_of(at, self.repeats[self.texts[at]] > 1)
        cdef int64_t lift = max(0, BEST_SCORE * UNIT * UNIT - self.best_score(values))
        for at in range(self.count):
            bits = STEEPNESS * ((values[at] + lift) / <double>(UNIT * UNIT) - MIDPOINT)
            odds = power_of_two(min(max(bits, -16), 16))
            values[at] = <int64_t>min(max(1.125 * FULL * odds / (1 + odds), 1), FULL)
            values[at] = 1 if self.is_furniture[at] else values[at]
        return values

    @cython.cdivision(False)
    cdef int64_t best_score(self, int64_t[::1] scores) except? -1:
        """The mean score of the best thousand letters, or of the best quarter if that is less."""
        cdef int64_t[::1] order = np.argsort(scores.base)
        cdef int64_t at, taken, total = 0, letters = 0
        for at in range(self.count):
            letters += self.blocks[at, LETTERS] * (not self.is_furniture[at])
        cdef int64_t wanted = min(LONG_LETTERS, letters // 4 + 1), left = wanted
        for at in reversed(range(self.count)):
            taken = min(left, self.blocks[order[at], LETTERS] * (not self.is_furniture[order[at]]))
            total, left = total + taken * scores[order[at]], left - taken
        return total // wanted

    cdef bound(self, int64_t[::1] weights, layout):
        """What a page says about itself limits the harm on layouts that the model has not seen."""
        cdef Py_ssize_t at
        cdef int64_t[2] mass = [0, 0]  # outside and inside what is marked as the content
        cdef uint8_t[::1] is_marked
        if self.h1 < 0 and self.outside[0] == self.outside[1] == self.totals[self.count, ALL]:
            is_marked = layout.within(*FURNITURE)
            for at in range(self.count):
                weights[at] = weights[at] if is_marked[at] else max(weights[at], FULL // 2)
            return
        is_marked = layout.within("main", "article")
        for at in range(self.count):
            is_marked[at] &= not self.is_furniture[at]
            mass[is_marked[at]] += weights[at] * self.blocks[at, LETTERS]
        cdef double boost = mass[0] / <double>(MOST_OUTSIDE * max(mass[1], 1))
        for at in range(self.count):
            if is_marked[at]:
                weights[at] = <int64_t>(weights[at] * min(max(boost, 1), MOST_BOOST))


cdef inline double logarithm(double value) noexcept:
    cdef int exponent
    cdef double mantissa = frexp(value, &exponent)
    return exponent + 2 * mantissa - 2


cdef inline double power_of_two(double value) noexcept:
    return ldexp(1 + value - floor(value), <int>floor(value))
