"""Rules out most false candidates by 256 bits of their sketch, without reading them from disk.

A signature is the low two bits of the first 128 samples of an original's middle scale. The test
belongs to the rule and is applied to every pair. Which signatures are in memory decides only
whether that happens before or after the read, so verdicts do not depend on it.
"""

cimport cython
from libc.stdint cimport int16_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

import math

import numpy as np

from stream_dedup.index._original cimport Original, sketch_of
from stream_dedup.sketch._row cimport ROW_SAMPLES_AT, layout_of, row_scale

cdef extern from *:
    int popcount "__builtin_popcountll"(uint64_t) noexcept nogil

# A pair at the threshold passes 99 times in 100.
_STANDARD_ERRORS = 2.33

SLOT_BYTES = sizeof(Slot)


@cython.final
cdef class Prefilter:
    def __init__(self, settings, double threshold, Py_ssize_t memory):
        kept_bits = min(settings.bits, 2)
        samples = min(settings.bins, 64 * SIGNATURE_WORDS // kept_bits)
        unequal = (1 - threshold) * (1 - 0.5**kept_bits)
        error = math.sqrt(samples * unequal * (1 - unequal))
        self._most_unequal = round(samples * unequal + _STANDARD_ERRORS * error)
        self._mask = sum([2**kept_bits - 1 << bit for bit in range(0, 64, settings.bits)])
        self._fold = settings.bits // kept_bits
        self._layout = layout_of(settings)
        self._count = max(1, memory // SLOT_BYTES)
        self.slots = np.zeros(self._count * sizeof(Slot) // 8, np.uint64)
        cdef uint64_t[::1] slots = self.slots
        self._slots = <Slot*> &slots[0]

    def remember(self, const int64_t[::1] numbers, const uint8_t[:, ::1] originals):
        """Keeps the signatures of these originals, each in place of whichever had its slot."""
        cdef const uint8_t* sketch
        cdef Slot* slot
        cdef Py_ssize_t i
        with nogil:
            for i in range(numbers.shape[0]):
                sketch = sketch_of(<const Original*> &originals[i, 0])
                slot = self._slots + <uint64_t> numbers[i] % self._count
                slot.tag = <uint64_t> (numbers[i] + 1) << 16 | <uint16_t> row_scale(sketch)
                slot.signature = self._signature(sketch, self._layout.scales // 2)

    cdef void sign(self, const uint8_t* sketch, Signature* signatures) noexcept nogil:
        """Writes a signature for each scale of a sketch that is being looked up."""
        cdef int position
        for position in range(self._layout.scales):
            signatures[position] = self._signature(sketch, position)

    cdef bint rules_out_number(
        self, const uint8_t* sketch, const Signature* signatures, int64_t number
    ) noexcept nogil:
        """As `rules_out`, if the original's signature is in memory. If not, false."""
        cdef const Slot* slot = self._slots + <uint64_t> number % self._count
        cdef int position = self._position(sketch, slot.tag)
        if slot.tag >> 16 != <uint64_t> number + 1 or position < 0:
            return False
        return self._too_far(signatures + position, &slot.signature)

    cdef bint rules_out(self, const uint8_t* sketch, const uint8_t* original) noexcept nogil:
        cdef int position = self._position(sketch, row_scale(original))
        if position < 0:
            return False
        cdef Signature a = self._signature(sketch, position)
        cdef Signature b = self._signature(original, self._layout.scales // 2)
        return self._too_far(&a, &b)

    cdef int _position(self, const uint8_t* sketch, uint64_t first_scale) noexcept nogil:
        """Which of the sketch's scales is the middle one of an original. Negative if none is."""
        cdef int position = <int16_t> (first_scale - row_scale(sketch)) + self._layout.scales // 2
        return position if position < self._layout.scales else -1

    cdef Signature _signature(self, const uint8_t* sketch, int position) noexcept nogil:
        cdef int size = self._layout.scale_bytes, at = 0, k, fold
        cdef const uint8_t* samples = sketch + ROW_SAMPLES_AT + position * size
        cdef Signature signature
        cdef uint64_t word
        for k in range(SIGNATURE_WORDS):
            signature.words[k] = 0
            for fold in range(self._fold):
                word = 0
                if at + 8 <= size:
                    memcpy(&word, samples + at, 8)
                elif at < size:
                    memcpy(&word, samples + at, size - at)
                signature.words[k] |= (word & self._mask) << 2 * fold
                at += 8
        return signature

    cdef bint _too_far(self, const Signature* a, const Signature* b) noexcept nogil:
        cdef uint64_t differing
        cdef int k, unequal = 0
        for k in range(SIGNATURE_WORDS):
            differing = a.words[k] ^ b.words[k]
            if self._layout.bits > 1:
                differing = (differing | differing >> 1) & 0x5555555555555555ULL
            unequal += popcount(differing)
        return unequal > self._most_unequal
