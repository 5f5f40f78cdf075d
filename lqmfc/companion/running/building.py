"""``lqmfc run`` and ``lqmfc build``: execute, render in a scratch folder, then publish."""

import html
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import nbformat
from ruamel.yaml import YAML

from lqmfc.companion.running import pdf
from lqmfc.companion.running.contents import Chapter, book_root, chapters
from lqmfc.companion.running.crew import cores
from lqmfc.companion.running.keeping import Shelf
from lqmfc.companion.running.output import check_destination, publish, write_json
from lqmfc.companion.running.request import Request, fingerprint, versions
from lqmfc.problem.errors import RunError

RUN_FORMAT = 1
# Jupyter Book has no flag for Sphinx's jobs. Only the writing is shared, since sphinx-proof cannot
# merge what several processes read. Sphinx frees few objects, so it seldom needs to collect them.
_JUPYTER_BOOK = """
import functools, gc
gc.set_threshold(200_000)
from jupyter_book import sphinx
from jupyter_book.cli.main import main
sphinx.build_sphinx = functools.partial(sphinx.build_sphinx, jobs={jobs})
sphinx.Sphinx.is_parallel_allowed = lambda app, phase: phase == "write"
main()
"""
_MOST_JOBS = 4  # each is a process, and more of them gain nothing


def build(
    request: Request,
    out: Path,
    report: Callable[[str], None],
    only: Chapter | None = None,
    with_pdf: bool = False,
    fresh: bool = False,
) -> None:
    """Write the whole book to ``out``, or ``only`` one chapter and its page.

    Chapters that ``out`` has kept from an earlier attempt are not run again, unless ``fresh``.
    """
    chosen = [only] if only else chapters()
    names = {c: c.file_name if only else f"notebooks/{c.file_name}" for c in chosen}
    pages = [f"notebooks/{Path(only.file_name).stem}"] if only else pdf.page_names()
    written = ["scenario.json", "run.json", *names.values(), *["book.pdf"] * with_pdf]
    check_destination(out, [*written, *(f"html/{page}.html" for page in ["index", *pages])])
    if with_pdf:
        pdf.require_browser()
    shelf = Shelf(request, out)
    notebooks = shelf.complete(chosen, report, fresh)

    report("rendering")
    with tempfile.TemporaryDirectory(prefix="lqmfc-") as scratch:
        source, result = Path(scratch, "source"), Path(scratch, "result")
        _stage(source, request, only)
        for chapter, notebook in notebooks.items():
            for path in (source / "notebooks" / chapter.file_name, result / names[chapter]):
                path.parent.mkdir(parents=True, exist_ok=True)
                nbformat.write(notebook, path)
        render(source, strict=only is None)
        shutil.move(source / "_build/html", result / "html")
        if with_pdf:
            report("printing")
            pdf.print_book(result / "html", result / "book.pdf")
        write_json(result / "scenario.json", request.scenario.entries())
        write_json(result / "run.json", _record(request, only))
        publish(result, out)
    shelf.tidy(chosen)


def render(source: Path, strict: bool = True) -> None:
    """Build ``source/_build/html``. If ``strict``, a warning or a broken reference is a failure."""
    flags = ["-W", "-n", "--keep-going"] if strict else []
    program = _JUPYTER_BOOK.format(jobs=min(cores(), _MOST_JOBS) if sys.platform == "linux" else 1)
    done = subprocess.run(
        [sys.executable, "-P", "-c", program, "build", "-q", *flags, source],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=os.environ | {"NO_COLOR": "1", "PYTHONUTF8": "1"},
    )
    if done.returncode:
        messages = done.stderr.partition("Traceback (most recent call last)")[0].strip()
        raise RunError(f"Jupyter Book could not render the pages.\n{messages or done.stderr}")


def _stage(source: Path, request: Request, only: Chapter | None) -> None:
    """Copy the book's sources, set to render the stored outputs and to name the scenario."""
    root, yaml = book_root(), YAML(typ="safe")
    for path in (root / "book").rglob("*"):
        if path.is_file():  # by content, since the permissions of an install may be read-only
            target = source / path.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    config, toc = yaml.load(root / "_config.yml"), yaml.load(root / "_toc.yml")
    config["execute"]["execute_notebooks"] = "off"
    if request.bundled != "paper":
        title = html.escape(request.scenario.title)
        changed = "" if request.bundled else " (each chapter lists the values in force)"
        config["sphinx"]["config"]["html_theme_options"]["announcement"] = (
            f'Computed for: <span class="mathjax_ignore tex2jax_ignore">{title}</span>{changed}'
        )
    if only:
        page = f"notebooks/{only.file_name.removesuffix('.ipynb')}"
        toc = {"format": "jb-book", "root": page, "chapters": [{"file": "book/bibliography"}]}
    yaml.dump(config, source / "_config.yml")
    yaml.dump(toc, source / "_toc.yml")


def _record(request: Request, only: Chapter | None) -> dict[str, object]:
    """Return the content of ``run.json``: all that is needed to repeat the run."""
    command = f"run {only.name}" if only else "build"
    knobs = "".join(f" -p {name} {value!r}" for name, value in request.knobs.items())
    return {
        "format": RUN_FORMAT,
        "repeat": f"lqmfc {command} --scenario scenario.json{knobs}",
        "seed": request.scenario.seed,
        "knobs": request.knobs,
        "derived": request.scenario.derived,
        "versions": versions(),
        "fingerprint": fingerprint(),
    }
