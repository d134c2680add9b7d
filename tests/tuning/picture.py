"""Draws the README's picture of a report: `make picture`."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.tuning.command import stream_dedup
from tests.tuning.notices import notices, write
from tests.views.browser import open_tab

WIDTH = 1100

with TemporaryDirectory() as folder, open_tab(viewport={"width": WIDTH, "height": 800}) as tab:
    records = notices(400, seed=1)
    for record in records[:15]:
        other_figure = re.sub(r"\d+", "75", record["text"], count=1)
        records.append({"id": f"{record['id']}-b", "text": other_figure})
    write(Path(folder, "notices.jsonl"), records)
    stream_dedup("tune", "notices.jsonl", "--report", "report.html", cwd=folder)
    tab.page.goto(Path(folder, "report.html").as_uri())
    pair = tab.page.locator("details[open] .pair").first.bounding_box()
    top = {"x": 0, "y": 0, "width": WIDTH, "height": pair["y"] + pair["height"] + 11}
    tab.page.screenshot(path=sys.argv[1], full_page=True, clip=top)
