"""Reading a Markdown page: its fenced blocks, its links and its headings."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = [page for page in PAGES if page.name.startswith("guide-")]
_BLOCK = re.compile(r"^```([^\n]*)\n(.*?)^```", re.S | re.M)


def blocks(page):
    """The kind and the text of each."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def _prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def figures(page):
    """The files of its images."""
    return [page.parent / link for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", _prose(page))]


def sections(page):
    """The text under each heading, by its anchor.

    As on GitHub, that has lower case, no punctuation, hyphens for spaces and repeats numbered.
    """
    found, seen = {}, Counter()
    _, *parts = re.split(r"^#+ +(.*?) *$", _prose(page), flags=re.M)
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        words = re.sub(r"\]\([^)]*\)", "", heading).lower()
        slug = re.sub(r"[^\w\- ]", "", words).replace(" ", "-")
        found[f"{slug}-{seen[slug]}" if seen[slug] else slug] = text
        seen[slug] += 1
    return found


def broken_links(page):
    """Those to a file or a heading that does not exist. Links to the web are not followed."""

    def leads_somewhere(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        has_headings = anchor and target.suffix == ".md"
        return target.exists() and (not has_headings or anchor in sections(target))

    links = re.findall(r"\]\((?!https?://)([^)]+)\)", _prose(page))
    return [link for link in links if not leads_somewhere(link)]
