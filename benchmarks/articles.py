"""A folder of different news pages, and each as it might be when fetched again."""

import gzip
import random
import re
from pathlib import Path

from resiliparse.parse.html import HTMLTree

NAVIGATION = "nav a, [role=navigation] a, [class*=menu] li > a, body > header a, footer a"
ADVERTS = ".ad, .ads, .advert, .advertisement, .adsbygoogle, [id^=div-gpt-ad]"


def read_pages(folder: Path) -> list[str]:
    paths = sorted(folder.glob("*.html*"))
    contents = (
        gzip.decompress(p.read_bytes()) if p.suffix == ".gz" else p.read_bytes() for p in paths
    )
    return [content.decode(errors="replace") for content in contents]


def fetched_again(page: str, seed: int, *, keeps_times: bool = False) -> str:
    """New words in every menu link, advert and time, and a new menu, script and three adverts."""
    generator = random.Random(seed)

    def words(count: int) -> str:
        return " ".join(f"x{generator.randrange(10**5)}" for _ in range(count))

    tree = HTMLTree.parse(page if keeps_times else re.sub(r"\b\d\d?:\d\d\b", "23:59", page))
    times = [] if keeps_times else [("time", 3)]
    for selector, count in (NAVIGATION, 2), (ADVERTS, 15), *times:
        # Innermost first, since setting an element's text destroys those inside it.
        for element in reversed(list(tree.body.query_selector_all(selector))):
            element.text = words(count)

    def block(markup: str):
        element = tree.create_element("div")
        element.html = markup
        return element

    menu = "".join(f'<li><a href="/{n}">{words(2)}</a></li>' for n in range(30))
    tree.body.prepend(block(f'<div class="ad-banner">{words(25)}</div><nav><ul>{menu}</ul></nav>'))
    tree.body.append(block(f'<aside>{words(40)}</aside><script>track("{words(50)}")</script>'))
    if paragraphs := list(tree.body.query_selector_all("p")):
        longest = max(paragraphs, key=lambda paragraph: len(paragraph.text))
        longest.after(block(f'<div class="advertisement">{words(25)}</div>'))
    return str(tree)
