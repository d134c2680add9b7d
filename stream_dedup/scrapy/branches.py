"""Which links are worth fetching: a branch is given up after some pages with nothing new.

A page is new if it is an original that resembles no other, if it yields a new item, or if it leads
to a new page. Each link of a new page begins a branch. The look-alikes of a branch are counted
together. Each run of duplicates is counted apart, so that it cannot use up a listing's turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

from scrapy import Request

LINK = "_dedup_link"
"""The key in `meta` of a link's fingerprint. A request without it is a start request."""


@dataclass(eq=False, slots=True)
class Step:
    """A page that was fetched."""

    parent: "Step | None"
    is_duplicate: bool
    begins_branches: bool = False
    is_followed: bool = False
    duplicates: int = 0
    look_alikes: int = 0
    """Both count itself and the pages below it."""

    def branch(self) -> Iterator["Step"]:
        """Itself and the pages above it, up to the first of its branch."""
        step: Step | None = self
        while step and not step.begins_branches:
            yield step
            step = step.parent

    def run(self) -> Iterator["Step"]:
        """The same, as long as they are duplicates."""
        return takewhile(lambda step: step.is_duplicate, self.branch())

    def mark_new(self) -> None:
        step: Step | None = self
        while step:
            step.begins_branches = True
            step.parent, step = None, step.parent  # so that no path is walked twice


class Branches:
    """Decides when a request's turn has come, since a page yields all its links at once."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._linked_from: dict[str, list[Step]] = {}
        self._held: list[Request] = []

    def link(self, step: Step, request: Request, fingerprint: str) -> None:
        request.meta[LINK] = fingerprint
        steps = self._linked_from.setdefault(fingerprint, [])
        if step.begins_branches:
            steps[:] = [step]
        elif not (steps and steps[0].begins_branches):
            steps.append(step)

    def step(self, request: Request, status: str | None, is_look_alike: bool) -> Step:
        """For the request's response. `status` is None if that cannot be compared."""
        steps = self._steps_to(request)
        parent = next(filter(self._goes_on, steps), steps[0]) if steps else None
        step = Step(parent, status == "duplicate")
        if parent is None or status is None:
            step.begins_branches = True
        elif step.is_duplicate:
            for each in step.run():
                each.duplicates += 1
        elif is_look_alike:
            for each in step.branch():
                each.look_alikes += 1
            self._goes_on(step)  # decided now, before later pages add to the count
        else:
            step.mark_new()
        return step

    def is_given_up(self, request: Request) -> bool:
        steps = self._steps_to(request)
        return bool(steps) and not any(map(self._goes_on, steps))

    def hold(self, request: Request) -> None:
        """Scrapy has seen its address now, and would filter out any other link to it."""
        self._held.append(request.replace(dont_filter=True))

    def release(self) -> list[Request]:
        """The held requests that are wanted after all."""
        held, self._held, wanted = self._held, [], list[Request]()
        for request in held:
            (self._held if self.is_given_up(request) else wanted).append(request)
        return wanted

    def _steps_to(self, request: Request) -> list[Step]:
        return self._linked_from.get(request.meta.get(LINK, ""), [])

    def _goes_on(self, step: Step) -> bool:
        if step.is_duplicate:
            return all(each.duplicates < self._patience for each in step.run())
        # A look-alike's links are fetched all or none: any one of a listing's may be the new one.
        step.is_followed |= all(each.look_alikes < self._patience for each in step.branch())
        return step.is_followed
