"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt
from markdown_it.token import Token

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("data/**/*.md"))]


def tokens(page: Path) -> list[Token]:
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def script(page: Path) -> str:
    """A page as one program: `python` blocks run, and a block with `title="file"` is written there."""
    lines = []
    for block in (token for token in tokens(page) if token.type == "fence"):
        if title := re.search(r'title="([^"]+)"', block.info):
            path = f"__import__('pathlib').Path({title[1]!r})"
            lines.append(f"{path}.parent.mkdir(parents=True, exist_ok=True)")
            lines.append(f"{path}.write_text({block.content!r}, encoding='utf-8')")
        elif block.info.split()[:1] == ["python"]:
            lines.append(f"# {page.name}, line {block.map[0] + 1}\n{block.content}")
    return "\n".join(lines)


def has_examples(page: Path) -> bool:
    return any(token.info.split()[:1] == ["python"] for token in tokens(page) if token.type == "fence")


def anchors(page: Path) -> set[str]:
    """The anchors that GitHub gives a page's headings."""
    found = tokens(page)
    titles = [found[i + 1].content for i, token in enumerate(found) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page: Path) -> list[str]:
    inline = [child for token in tokens(page) for child in token.children or []]
    links = [
        unquote(str(link)) for token in inline if (link := token.attrGet("href") or token.attrGet("src"))
    ]
    broken = []
    for link in (link for link in links if not re.match(r"[a-z]+:", link)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


def run_examples(page: Path, folder: Path) -> subprocess.CompletedProcess[str]:
    shutil.copytree(ROOT / "data", folder / "data")
    (folder / "page_examples.py").write_text(script(page), encoding="utf-8")
    return subprocess.run(
        [sys.executable, "page_examples.py"],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )


def name(page: Path) -> str:
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)], ids=name)
def test_examples_run(page, tmp_path):
    done = run_examples(page, tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_wrong_example_and_a_wrong_link_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `first` title\n[a](#the-first-title) [b](#second) ![c](gone.png) [d](page.md)\n"
        '```text title="n.txt"\n41\n```\n'
        "```python\nn = int(open('n.txt').read())\n```\n"
        "```py\nnot python\n```\n"
        "```python\nassert n == 42, f'n is {n}'\n```\n"
    )
    assert broken_links(page) == ["#second", "gone.png"]
    assert "n is 41" in run_examples(page, tmp_path).stderr
