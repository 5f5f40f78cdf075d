"""What a user asked to run, checked in full before any kernel starts, and how to repeat it."""

import hashlib
import json
import platform
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import lqmfc
from lqmfc.companion.parameters import split_parameters
from lqmfc.companion.running.contents import PACKAGE, Chapter
from lqmfc.companion.scenarios.loading import bundled_scenarios, load_scenario
from lqmfc.simulation.scenario import Scenario

_NUMERICAL = ("numpy", "scipy", "numba")
_RECORDED = (*_NUMERICAL, "matplotlib", "papermill", "jupyter-book", "nbval")


@dataclass(frozen=True, eq=False)
class Request:
    """A resolved scenario and the knobs that were set. ``bundled`` names it if it is unchanged."""

    scenario: Scenario
    knobs: dict[str, Any]
    bundled: str | None

    @classmethod
    def read(
        cls, source: str, pairs: Iterable[tuple[str, Any]], knob_names: Collection[str]
    ) -> "Request":
        """Return the request for a scenario and its ``-p`` pairs, or raise if it cannot run."""
        overrides, knobs = split_parameters(pairs, knob_names)
        unchanged = source in bundled_scenarios() and not overrides
        return cls(load_scenario(source, **overrides), knobs, source if unchanged else None)

    def parameters(self, chapter: Chapter) -> dict[str, Any]:
        """Return what papermill injects. It names no file, so the notebook runs anywhere."""
        derived = self.scenario.derived
        given = {k: value for k, value in self.scenario.entries().items() if k not in derived}
        scenario = {} if self.bundled == "paper" else {"scenario": self.bundled or given}
        return scenario | {k: value for k, value in self.knobs.items() if k in chapter.knobs}

    def description(self) -> dict[str, Any]:
        """Return everything that the user chose or that was derived, as plain data."""
        return {"scenario": self.scenario.entries(), "knobs": self.knobs}


def versions() -> dict[str, str]:
    """Return the versions of Python, of lqmfc and of the packages that shape a result."""
    own = {"lqmfc": lqmfc.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _RECORDED}


def digest(value: Any) -> str:
    """Return a hash of plain data and arrays."""
    text = json.dumps(value, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def fingerprint() -> str:
    """Return a hash of all that computes a result: the package's code and its numerical libraries."""
    paths = sorted([*PACKAGE.rglob("*.py"), *PACKAGE.glob("companion/scenarios/*.yaml")])
    sources = [path.read_text(encoding="utf-8") for path in paths]
    return digest([sources, [metadata.version(name) for name in _NUMERICAL]])
