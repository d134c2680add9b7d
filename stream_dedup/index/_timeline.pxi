# What a batch's times mean, and what they do to the Clock of manifest.py. All times are epoch
# milliseconds.

cdef int64_t BEFORE_ANY_TIME = -(1LL << 62), BEFORE_THAT = BEFORE_ANY_TIME - 1
cdef int64_t TIME_LIMIT = 1LL << 60  # times are clipped to this, so that no difference overflows
cdef int64_t MOST_AHEAD = 5 * 60_000

NO_TIME, NOTHING_EXPIRED = BEFORE_ANY_TIME, BEFORE_THAT


cdef inline int64_t bounded(int64_t time) noexcept:
    """A stored time, which may be damaged."""
    return min(max(time, BEFORE_ANY_TIME), TIME_LIMIT)


cdef struct Moment:
    int64_t time  # the document's own
    int64_t stamp  # what it is indexed under
    int64_t started  # the time of an original that came before any had one
    int64_t index_cutoff  # an entry with this stamp or a lower one cannot be in its window
    bint is_dated


@cython.final
@cython.no_gc
cdef class Timeline:
    """The clock as each document of a batch finds it, its own time included.

    Unless `in_turn`, each finds it as if the others had not come. `age` is how long after its stamp
    an entry can match, or zero for ever.
    """

    cdef Arena _arena
    cdef Moment* moments
    cdef object _clock
    cdef int64_t _wall
    cdef readonly list index_cutoffs
    cdef readonly Py_ssize_t future, late  # how many are ahead of the wall clock, or expired already

    def __init__(self, clock, list times, int64_t wall, int64_t age, bint in_turn):
        cdef Moment before = Moment(clock.last, clock.now, clock.started, BEFORE_THAT, False)
        cdef int64_t expired = max(clock.cutoff, clock.past_cutoff)
        cdef Moment* moment
        cdef Py_ssize_t i
        self._arena, self._clock, self._wall, self.index_cutoffs = Arena(), clock, wall, []
        self.moments = <Moment*> self._arena.take(len(times) * sizeof(Moment))
        for i in range(len(times)):
            moment = self.moments + i
            moment[0] = before
            moment.index_cutoff, moment.is_dated = BEFORE_THAT, <int64_t> times[i] < TIME_LIMIT
            if moment.is_dated:
                moment.time = max(<int64_t> times[i], -TIME_LIMIT)
                moment.stamp = max(before.stamp, min(moment.time, wall))
                if moment.started == BEFORE_ANY_TIME:
                    moment.started = moment.stamp
                self.future += moment.time > wall + MOST_AHEAD
                self.late += moment.time <= expired
            # Only for input in order, whose cutoffs rise, is it cheap to find where they fall.
            if age and moment.time >= moment.stamp >= moment.started + age:
                moment.index_cutoff = moment.stamp - age
            self.index_cutoffs.append(moment.index_cutoff)
            if in_turn:
                before = moment[0]

    def times(self):
        """Each document's, or for an undated one, that of the last before it."""
        return [self.moments[i].time for i in range(len(self.index_cutoffs))]

    def clock_after(self, Search search, Py_ssize_t proposing_from):
        """The next proposal is the lowest of a round's times from `proposing_from` on."""
        clock = self._clock
        cdef int64_t time, proposed = clock.proposed, lowest = clock.next_proposed
        cdef Py_ssize_t i, counted = clock.counted, behind = clock.behind
        for i in range(search.count):
            if self.moments[i].is_dated and row_weight(search.queries[i].sketch) > 0:
                time = min(self.moments[i].time, self._wall)
                lowest = min(lowest, time) if counted > proposing_from else time
                behind += time < proposed
                counted += 1
        cdef const Moment* last = self.moments + search.count - 1
        return type(clock)(
            last.stamp,
            last.started,
            clock.cutoff,
            last.time,
            proposed,
            lowest,
            counted,
            behind,
            clock.past_cutoff,
        )
