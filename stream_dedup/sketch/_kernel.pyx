from libc.stdint cimport uint8_t

from stream_dedup.sketch._row cimport Layout, estimate, layout_of


cdef class Kernel:
    cdef Layout layout

    def __init__(self, settings):
        self.layout = layout_of(settings)

    def estimate(self, bytes a not None, bytes b not None):
        if not len(a) == len(b) == self.layout.row_bytes:
            raise ValueError("a row has the wrong length")
        return estimate(&self.layout, <const uint8_t*>a, <const uint8_t*>b)
