"""The walk over a page in plain Python. Tests hold _walk.pyx to this.

It reads HTML as the parser writes it out again: names are in lower case, attributes are in double
quotes, every element but a void one has its end tag, and there are only five character references.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from stream_dedup.pages import markup
from stream_dedup.pages.markup import CLASS_BYTES, CLASSES, MARKS, ROLES, Layout

_TOKEN = re.compile(
    rb"(?P<text>[^<]+)|<!--.*?(?:-->|\Z)|"
    rb'<(?P<slash>/?)(?P<name>[a-z][^ >]*)(?P<attributes>(?: [^ =>]*(?:="[^"]*")?)*)[^>]*>?|'
    rb"<[^>]*>?",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rb' ([^ =>]*)(?:="([^"]*)")?')
_REFERENCES = {b"&amp;": b"&", b"&lt;": b"<", b"&gt;": b">", b"&quot;": b'"', b"&nbsp;": b" "}
_PERMALINKS = b"#", "¶".encode()
_STOP = re.compile(rb"[.!?,](?= |\Z)|" + "。|，".encode())
_WORDS_OF_MARK = {mark: set(words.encode().split()) for mark, words in CLASSES.items()}
_INLINE, _SPACED, _VOID, _RAW, _UNSEEN, _TAGS, _SMALL_PRINT = (
    set(getattr(markup, name).encode().split())
    for name in ("INLINE", "SPACED", "VOID", "RAW", "UNSEEN", "TAGS", "SMALL_PRINT")
)


@dataclass
class _Open:
    """An element whose end tag is yet to come, with all that it has inherited."""

    element: int = 0
    marks: dict[str, int] = field(default_factory=dict)
    is_link: bool = False
    is_unseen: bool = False
    is_template: bool = False


def walk(html: bytes) -> Layout:
    walker, at = _Walker(), 0
    while token := _TOKEN.match(html, at):
        at, name = token.end(), token["name"]
        if token["text"]:
            walker.text(token["text"])
        elif name and token["slash"]:
            walker.end(name)
        elif name:
            walker.start(name, dict(_ATTRIBUTE.findall(token["attributes"])))
            if name in _RAW:
                end = html.find(b"</" + name + b">", at)
                at = len(html) if end < 0 else end
    return walker.finish()


class _Walker:
    def __init__(self) -> None:
        self.open = [_Open()]
        self.texts: list[str] = []
        self.blocks: list[int] = []
        self.marks: list[dict[str, int]] = []
        self.elements = [[0, 0, 0, 0]]
        self.sources: list[tuple[str, dict[str, int]]] = []
        self.templates: list[str] = []
        self.pending, self.linked, self.alt = b"", 0, 0

    def start(self, name: bytes, attributes: dict[bytes, bytes]) -> None:
        outer = self.open[-1]
        is_link = outer.is_link or (name == b"a" and b"href" in attributes)
        is_unseen = outer.is_unseen or name in _UNSEEN or name in _RAW
        is_template = outer.is_template or name == b"template"
        inner = _Open(outer.element, outer.marks, is_link, is_unseen, is_template)
        if name == b"img":
            self.text(b" " + attributes.get(b"alt", b"") + b" ", is_alt=True)
        if not (is_unseen or name in _INLINE):
            marks = _marks(name, attributes)
            if name in _SPACED and not marks:
                self.text(b" ")
            else:
                self.end_block()
                inner.element = len(self.elements)
                inner.marks = outer.marks | dict.fromkeys(marks, inner.element)
                self.elements.append([outer.element, len(self.texts), len(self.texts), 0])
        for attribute in markup.SOURCES.encode().split():
            if attributes.get(attribute) and not (outer.is_unseen or name == b"script"):
                self.sources.append((attributes[attribute].decode(errors="replace"), inner.marks))
        if name not in _VOID:
            self.open.append(inner)

    def end(self, name: bytes = b"") -> None:
        if name in _VOID or len(self.open) == 1:
            return
        if self.open[-1].element != self.open[-2].element:
            self.end_block()
            self.elements[self.open[-1].element][2] = len(self.texts)
        self.open.pop()

    def text(self, text: bytes, *, is_alt: bool = False) -> None:
        inside = self.open[-1]
        if inside.is_template and not is_alt and _letters(text):
            self.templates.append(text.decode(errors="replace"))
        if inside.is_unseen or (inside.is_link and text in _PERMALINKS):
            return
        text = re.sub(b"|".join(_REFERENCES), lambda found: _REFERENCES[found[0]], text)
        self.pending += text
        self.linked += _letters(text) * inside.is_link
        self.alt += _letters(text) * is_alt

    def end_block(self) -> None:
        text, inside = re.sub(rb"[\0- ]+", b" ", self.pending).strip(), self.open[-1]
        if letters := _letters(text):
            small_print = sum(word in _SMALL_PRINT for word in re.findall(b"[a-z]+", text.lower()))
            self.texts.append(text.decode(errors="replace"))
            self.blocks += inside.element, letters, self.linked, self.alt
            self.blocks += len(_STOP.findall(text)), small_print
            self.marks.append(inside.marks)
        self.pending, self.linked, self.alt = b"", 0, 0

    def finish(self) -> Layout:
        while len(self.open) > 1:
            self.end()
        self.end_block()
        self.elements[0][2] = len(self.texts)
        for element in self.elements[1:]:
            parent = self.elements[element[0]]
            element[3] = parent[3] if parent[1:3] == element[1:3] else element[0]
        givers = [[marks.get(mark, -1) for mark in MARKS] for marks in self.marks]
        return Layout(
            self.texts,
            np.array(self.blocks, np.int32).reshape(-1, len(markup.BLOCK_COLUMNS)),
            np.array(givers, np.int32).reshape(-1, len(MARKS)),
            np.array(self.elements, np.int32),
            np.array([markup.bits_of(*marks) for marks in self.marks], np.uint64),
            np.array([self.is_own(marks) for marks in self.marks], bool),
            {address for address, marks in self.sources if self.is_content(marks)},
            self.templates,
        )

    def is_own(self, marks: dict[str, int]) -> bool:
        if any(mark in marks for mark in markup.NEVER_OWN):
            return False
        if ".furniture" not in marks:
            return True
        # The class of a wrapper around the content, such as "has-footer", says nothing.
        _, start, end, _ = self.elements[marks[".furniture"]]
        has_heading = any("h1" in each for each in self.marks[start:end])
        return has_heading or marks[".furniture"] <= marks.get("main", -1)

    def is_content(self, marks: dict[str, int]) -> bool:
        is_outside = "main" not in marks and any("main" in each for each in self.marks)
        return self.is_own(marks) and not (is_outside or "aside" in marks or "noscript" in marks)


def _marks(name: bytes, attributes: dict[bytes, bytes]) -> set[str]:
    marks = {name.decode()} if name in _TAGS else set()
    if role := ROLES.get(attributes.get(b"role", b"").decode("latin-1")):
        marks.add(role)
    if name in (b"body", b"html"):  # their classes describe the whole page, as in "has-sidebar"
        return marks
    for attribute in b"class", b"id":
        words = re.findall(b"[A-Z]+[a-z]*|[a-z]+", attributes.get(attribute, b"")[:CLASS_BYTES])
        marks |= {mark for mark, its in _WORDS_OF_MARK.items() if its & {*map(bytes.lower, words)}}
    if (
        b"hidden" in attributes
        or attributes.get(b"aria-hidden") == b"true"
        or re.search(b"display: ?none", attributes.get(b"style", b""))
    ):
        marks.add(".hidden")
    return marks


def _letters(text: bytes) -> int:
    return len(re.findall(rb"[0-9A-Za-z\x80-\xff]", text))
