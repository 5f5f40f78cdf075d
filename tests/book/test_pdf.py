import subprocess
import sys

from bs4 import BeautifulSoup

from lqmfc.companion.running.pdf import _join, page_names


def test_the_joined_pages_keep_every_figure_and_link(rendered_book):
    joined = BeautifulSoup(_join(rendered_book), "html.parser")
    pages = "".join((rendered_book / f"{name}.html").read_text("utf-8") for name in page_names())
    assert len(joined.select("figure")) == pages.count("<figure")
    anchors = {f"#{tag['id']}" for tag in joined.select("[id]")}
    assert {link["href"] for link in joined.select("a[href^='#']")} <= anchors


def test_it_prints_with_its_math_and_figures(rendered_book, tmp_path):
    # In its own process, since a thread can run only one Playwright and the browser tests hold one.
    script = (
        "import sys, pathlib, lqmfc.companion.running.pdf as pdf;"
        "pdf.print_book(*map(pathlib.Path, sys.argv[1:]))"
    )
    subprocess.run([sys.executable, "-c", script, rendered_book, tmp_path / "book.pdf"], check=True)
    printed = (tmp_path / "book.pdf").read_bytes()
    assert printed.count(b"/Subtype /Image") >= _join(rendered_book).count("<figure")
    assert b"MathJax" in printed  # the name of an embedded font
