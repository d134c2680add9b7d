# The C interface of this package, which the index may use: how to read and compare rows.

from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "sketch/row.h" nogil:
    enum: ROW_SAMPLES_AT

    ctypedef struct Layout:
        int bins, bits, block, scales, scale_bytes, row_bytes
        double growth, least_items, typical_weight
        int figures_at, fields_at

    uint64_t row_fingerprint(const uint8_t* row)
    double row_weight(const uint8_t* row)
    int32_t row_scale(const uint8_t* row)
    int first_scale "row_first_scale"(const Layout* layout, double total_weight)
    double estimate "row_estimate"(const Layout* layout, const uint8_t* a, const uint8_t* b)


cdef extern from "sketch/parts.h" nogil:
    ctypedef struct Heading:
        uint32_t digest
        const uint16_t* words

    ctypedef struct Parts:
        const void* heading
        const void* facts
        const void* time
        const void* rank
        const void* forced

    size_t read_parts(const uint8_t* data, size_t length, Parts* parts)
    double rank_of(const Parts* parts)
    uint64_t surroundings_digest(const Parts* parts)
    uint64_t particulars(const Parts* parts)
    uint64_t facts_digest(const Parts* parts)
    int row_difference(
        const Layout* layout,
        const uint8_t* earlier,
        const Parts* of_earlier,
        const uint8_t* later,
        const Parts* of_later,
        double threshold,
        int guard,
    )


cdef inline Parts parts_in(bytes data) except *:
    """Valid for as long as `data` lives."""
    cdef Parts parts
    if read_parts(data, len(data), &parts) != <size_t> len(data):
        raise ValueError("a sketch's row has the wrong length")
    return parts


cdef inline int content_guard(name) except -1:
    """As `enum content_guard`."""
    return (None, "facts", "words").index(name)


cdef inline Layout layout_of(settings) except *:
    return Layout(
        bins=settings.bins,
        bits=settings.bits,
        block=settings.block,
        scales=settings.scales,
        scale_bytes=settings.scale_bytes,
        row_bytes=settings.row_bytes,
        growth=settings.growth,
        least_items=settings.least_items,
        typical_weight=settings.typical_weight or 0,
        figures_at=settings.guard_at("figures"),
        fields_at=settings.guard_at("each-field"),
    )
