"""Where the book's sources are, and which chapters it has."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from lqmfc.companion.parameters import KNOBS, assigned_names
from lqmfc.problem.names import read_name

PACKAGE = Path(__file__).resolve().parents[2]


def book_root() -> Path:
    """Return the folder of ``_toc.yml``: inside an installed wheel, or the root of a checkout."""
    return PACKAGE / "_book" if (PACKAGE / "_book").is_dir() else PACKAGE.parent


@dataclass(frozen=True)
class Chapter:
    """A notebook, held as text so that it can travel to a worker with no shared disk."""

    file_name: str
    text: str

    @classmethod
    def read(cls, path: Path) -> "Chapter":
        """Return the chapter in a file."""
        return cls(path.name, path.read_text(encoding="utf-8"))

    @property
    def name(self) -> str:
        """The name without its number, such as ``exact-solution``."""
        return self.file_name.removesuffix(".ipynb").partition("-")[2]

    def sources(self, tag: str | None = None) -> list[str]:
        """Return the code of each cell, or of those with a tag."""
        return [
            "".join(cell["source"])
            for cell in json.loads(self.text)["cells"]
            if cell["cell_type"] == "code" and tag in [None, *cell["metadata"].get("tags", [])]
        ]

    @property
    def knobs(self) -> list[str]:
        """The parameters that the chapter has beside its scenario."""
        return [name for name in assigned_names(self.sources("parameters")[0]) if name in KNOBS]


def chapters() -> list[Chapter]:
    """Return the chapters, in the order of the book. Those that it does not list come last."""
    toc = (book_root() / "_toc.yml").read_text(encoding="utf-8")
    place = {stem: i for i, stem in enumerate(re.findall(r"file: notebooks/([\w-]+)", toc))}
    paths = sorted(book_root().glob("notebooks/[0-9]*.ipynb"))
    paths.sort(key=lambda path: place.get(path.stem, len(place)))
    return [Chapter.read(path) for path in paths]


def find_chapter(name: str) -> Chapter:
    """Return a chapter by its name, with or without its number, folder and suffix."""
    by_name = {chapter.name: chapter for chapter in chapters()}
    stem = Path(name).name.removesuffix(".ipynb")
    number, _, rest = stem.partition("-")
    return by_name[read_name(rest if number.isdigit() and rest else stem, by_name, "chapter")]
