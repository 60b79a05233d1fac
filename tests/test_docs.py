"""Runs the examples of the README and the docs, and follows their links."""

import re
from pathlib import Path

import pytest

import gpuice
from tests.support import tutorials
from tests.support.manual import blocks, run_page

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EVERY_PAGE = [*PAGES, *tutorials.PAGES]  # tests/test_install.py follows the tutorials


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpuice.GpuiceWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, run, tmp_path):
    run_page(page, run, tmp_path)


@pytest.mark.parametrize("page", EVERY_PAGE, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w-]", "", t.replace(" ", "-")) for t in titles], name
    contents = ROOT / "docs/index.md"
    if page not in (PAGES[0], contents):
        assert f"({page.relative_to(contents.parent)})" in contents.read_text()


def test_the_citation_has_this_version():
    assert f"\nversion: {gpuice.__version__}\n" in (ROOT / "CITATION.cff").read_text()
