"""The book's own Sphinx extension: a table of versions, and two repairs to Jupyter Book."""

from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from lqmfc.companion.running.request import versions


class Versions(SphinxDirective):
    """The ``lqmfc-versions`` directive."""

    def run(self) -> list[nodes.Node]:
        """Return the table."""
        rows = [f"| {name} | {version} |" for name, version in versions().items()]
        return self.parse_text_to_nodes("\n".join(["| Package | Version |", "|---|---|", *rows]))


def _drop_thebe(app: Sphinx, page: str, template: str, context: dict[str, Any], _: Any) -> None:
    """Remove the scripts of Thebe, which is always added: it is unused, and throws an error."""
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename}{s.attributes}".lower()]


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the directive. Jupyter Book numbers figures, but "Figure 3" must mean the paper's."""
    app.add_directive("lqmfc-versions", Versions)
    app.connect("config-inited", lambda _, config: setattr(config, "numfig", False), priority=900)
    app.connect("html-page-context", _drop_thebe)
    return {"parallel_read_safe": True}
