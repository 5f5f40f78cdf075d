import nbformat
import pytest

from lqmfc.companion.running.contents import Chapter

SPELLINGS = "from lqmfc.companion.chapter import accept_spellings; accept_spellings()"
OPENING = """
import lqmfc
from lqmfc.companion.chapter import open_chapter
from lqmfc.companion.report import record
study = open_chapter(scenario, overrides, seeds=seeds)
"""


@pytest.fixture
def small_chapter():
    """Make a chapter that opens as the real ones do, and then runs the given code."""

    def make(code):
        new = nbformat.v4
        parameters = 'scenario = "paper"\noverrides = {}\nseeds = 20'
        cells = [
            new.new_markdown_cell("# Small"),
            new.new_code_cell(SPELLINGS),
            new.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
            new.new_code_cell(OPENING),
            new.new_code_cell(code),
        ]
        kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
        notebook = new.new_notebook(cells=cells, metadata={"kernelspec": kernel})
        return Chapter("99-small.ipynb", nbformat.writes(notebook))

    return make
