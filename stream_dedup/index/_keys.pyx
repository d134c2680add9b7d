"""A sketch's keys in the band tables: its fingerprint, then each band of some of its scales.

Scope, scale and band are part of the key, so one table serves them all, and a scope costs
nothing. Sealed tables store these keys: changing them changes the state format.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np

from stream_dedup.index._hashing cimport PLACE_BITS, key_of, mix
from stream_dedup.index._original cimport Original, sketch_of
from stream_dedup.sketch._row cimport (
    ROW_SAMPLES_AT, first_scale, layout_of, row_fingerprint, row_scale, row_weight
)

cdef enum:
    PIECE_BITS = 56  # what an eight-byte load holds at any bit offset

cdef uint64_t BAND_STEP = 0x9E3779B97F4A7C15ULL


@cython.final
cdef class Keys:
    def __init__(self, settings, banding, double threshold):
        self.layout = layout_of(settings)
        self.threshold = threshold
        self.bands = banding.bands
        self.band_bits = banding.band_samples * settings.bits
        self.every_scale = banding.every_scale
        self.most_per_search = 1 + self.bands * self.layout.scales
        self.per_original = self.most_per_search if self.every_scale else 1 + self.bands

    def entries(self, const uint8_t[:, ::1] originals, uint64_t first_place):
        """The table entries of these rows, which take the places from `first_place` on."""
        entries = np.empty(originals.shape[0] * self.per_original, np.uint64)
        cdef uint64_t[::1] out = entries
        cdef const Original* original
        cdef uint64_t* own
        cdef Py_ssize_t i, k
        with nogil:
            for i in range(originals.shape[0]):
                original = <const Original*> &originals[i, 0]
                own = &out[i * self.per_original]
                for k in range(self.to_insert(sketch_of(original), original.scope, own)):
                    own[k] |= first_place + i
        return entries

    cdef int to_insert(self, const uint8_t* sketch, uint64_t scope, uint64_t* keys) noexcept nogil:
        cdef int middle = self.layout.scales // 2
        if self.every_scale:
            return self._write(sketch, scope, 0, self.layout.scales - 1, keys)
        return self._write(sketch, scope, middle, middle, keys)

    cdef int to_search(self, const uint8_t* sketch, uint64_t scope, uint64_t* keys) noexcept nogil:
        cdef double weight = row_weight(sketch)
        cdef int64_t first = 0, last = self.layout.scales - 1, to_middle
        if not weight > 0:
            return 0
        if not self.every_scale:
            # Similarity is at most the ratio of two weights, which bounds a match's scales.
            to_middle = self.layout.scales // 2 - <int64_t> row_scale(sketch)
            first = max(first, first_scale(&self.layout, weight / self.threshold) + to_middle)
            last = min(last, first_scale(&self.layout, weight * self.threshold) + to_middle)
        if first > last:  # only a damaged sketch
            return self._write(sketch, scope, 0, -1, keys)
        return self._write(sketch, scope, first, last, keys)

    cdef int _write(
        self, const uint8_t* sketch, uint64_t scope, int first, int last, uint64_t* keys
    ) noexcept nogil:
        cdef const uint8_t* end = sketch + self.layout.row_bytes
        cdef const uint8_t* samples
        cdef uint64_t salt, hashed
        cdef unsigned int bit, left
        cdef int position, band, count = 1
        keys[0] = as_key(mix(row_fingerprint(sketch) ^ scope))
        for position in range(first, last + 1):
            samples = sketch + ROW_SAMPLES_AT + position * self.layout.scale_bytes
            salt = mix(scope + mix(<int64_t> row_scale(sketch) + position))
            bit = 0
            for band in range(self.bands):
                salt += BAND_STEP
                hashed, left = salt, self.band_bits
                while left > PIECE_BITS:
                    hashed = mix(hashed ^ piece(samples, bit, PIECE_BITS, end))
                    bit += PIECE_BITS
                    left -= PIECE_BITS
                keys[count] = as_key(mix(hashed ^ piece(samples, bit, left, end)))
                bit += left
                count += 1
        return count


cdef inline uint64_t piece(
    const uint8_t* samples, unsigned int bit, unsigned int bits, const uint8_t* end
) noexcept nogil:
    cdef const uint8_t* start = samples + bit // 8
    cdef uint64_t word = 0
    if end - start >= 8:
        memcpy(&word, start, 8)
    else:
        memcpy(&word, start, end - start)
    return word >> bit % 8 & (1ULL << bits) - 1


cdef inline uint64_t as_key(uint64_t hashed) noexcept nogil:
    return key_of(hashed) or 1ULL << PLACE_BITS
