"""The manual's examples work, its commands exist, and its links lead somewhere."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import click
import pytest

from ops.broker import free_port
from stream_dedup.cli.main import cli
from tests.kafka.broker import require_java, shared_broker

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page, *languages):
    return [
        (language, re.sub(f"^{indent}", "", code, flags=re.MULTILINE))
        for indent, language, code in BLOCK.findall(page.read_text())
        if language in languages
    ]


def pages_with(*languages):
    pages = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run_console(code, background):
    """A command that ends with & is left running until the ExitStack `background` closes."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    how = {"env": {**os.environ, "PATH": path}, "stdin": subprocess.DEVNULL}
    for example in re.split(r"^\$ ", code.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
        command, _, shown = example.partition("\n")
        if command.endswith("&"):
            process = subprocess.Popen(["bash", "-c", f"exec {command[:-1]}"], **how)
            background.enter_context(process)
            background.callback(process.terminate)
            continue
        printed = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **how,
        )
        report = f"{command}\n{printed.stdout}"
        assert doctest.OutputChecker().check_output(shown, printed.stdout, LOOSELY), report
        assert printed.returncode == 0 or "Error:" in shown, report


def with_free_ports(examples):
    """The same examples, with the tests' broker and with ports that nothing else is using."""
    ports = defaultdict(free_port)
    if any(":9092" in code for _, code in examples):
        require_java()
        ports["9092"] = shared_broker().port
    return [
        (language, re.sub(r"\b(9092|80[08]0)\b", lambda port: str(ports[port[0]]), code))
        for language, code in examples
    ]


@pages_with("python", "pycon", "console")
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "build").mkdir()
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with ExitStack() as background:
        for language, code in with_free_ports(blocks(page, "python", "pycon", "console")):
            if language == "console":
                run_console(code, background)
            elif language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
                runner = doctest.DocTestRunner(optionflags=LOOSELY)
                assert not runner.run(session, clear_globs=False).failed
                names = session.globs
    if page.parent.name not in ("reference", "internals"):  # Git ignores build/
        assert {path.name for path in tmp_path.iterdir()} == {"build", "examples"}


@pages_with("sh")
def test_commands_that_cannot_run_here_use_real_options(page):
    code = "".join(code for _, code in blocks(page, "sh")).replace("\\\n", "")
    for name, arguments in re.findall(r"(?:^|[ /])stream-dedup ([a-z]+)([^|;&#\n]*)", code, re.M):
        command = cli.get_command(click.Context(cli), name)
        assert command, name
        known = {"--help", *(o for p in command.params for o in p.opts + p.secondary_opts)}
        used = {word.split("=")[0] for word in shlex.split(arguments) if word.startswith("--")}
        assert used <= known, name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pages_with()
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
