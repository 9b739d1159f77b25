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


def anchors(page):
    """As GitHub makes them: lower case, no punctuation, hyphens for spaces, repeats numbered."""
    found, seen = set(), Counter()
    for heading in re.findall(r"^#+ +(.*?) *$", _prose(page), re.M):
        words = re.sub(r"\]\([^)]*\)", "", heading).lower()
        slug = re.sub(r"[^\w\- ]", "", words).replace(" ", "-")
        found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return found


def broken_links(page):
    """Those to a file or a heading that does not exist. Links to the web are not followed."""

    def leads_somewhere(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        has_headings = anchor and target.suffix == ".md"
        return target.exists() and (not has_headings or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?://)([^)]+)\)", _prose(page))
    return [link for link in links if not leads_somewhere(link)]
