"""From a bundled name, a file or a mapping, and overrides, to a checked scenario."""

import os
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from lqmfc.companion.scenarios.derive import derive_settings, derive_start
from lqmfc.companion.scenarios.files import read_pairs
from lqmfc.exact.optimum import solve
from lqmfc.exact.regulator import regulators
from lqmfc.problem.errors import InputError, NotStabilisingError
from lqmfc.problem.matrices import as_gain
from lqmfc.problem.model import MODEL_NAMES, Model
from lqmfc.problem.names import read_name, read_names
from lqmfc.problem.policy import Policy
from lqmfc.problem.stability import require_stabilising
from lqmfc.problem.values import read_array, read_count, read_number, read_positive
from lqmfc.simulation.scenario import SETTING_NAMES, Scenario
from lqmfc.simulation.simulator import SCHEMES

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_START_NAMES = ("theta0", "zeta0")
SCENARIO_NAMES = ("title", *MODEL_NAMES, *_START_NAMES, *SETTING_NAMES)
MAX_TITLE = 200
_BUNDLED = Path(__file__).parent
_READERS = {
    **dict.fromkeys(("beta", "T", "r", "rho"), read_positive),
    **dict.fromkeys(("n", "n_exact", "N", "samples", "iterations"), read_count),
    "scheme": lambda name, value: read_name(value, SCHEMES, name),
    "seed": partial(read_count, least=0),
    "lam": read_number,
}
_REPLACES = {"B_bar": "B_hat", "B_hat": "B_bar", "Q_bar": "Q_hat", "Q_hat": "Q_bar"}


def bundled_scenarios() -> list[str]:
    """Return the names of the scenarios that ship with the package.

    >>> "paper" in lqmfc.bundled_scenarios()
    True
    """
    return sorted(path.stem for path in _BUNDLED.glob("*.yaml"))


def load_scenario(source: Source = "paper", /, **overrides: Any) -> Scenario:
    """Return a :class:`Scenario` from a bundled name, a YAML, JSON or TOML file, or a mapping.

    ``overrides`` replace its values. The start and the settings that are then missing, or are
    ``"auto"``, are derived from the model.

    >>> scenario = lqmfc.load_scenario("paper", beta=5, T="auto")
    >>> scenario.model.beta, scenario.n, scenario.derived
    (5.0, 100, ('T',))
    """
    entries = read_entries(source, overrides.items())
    model = model_of(entries)
    solve(model)  # a model with no optimum is refused before its start is blamed
    parts = regulators(model)
    theta, zeta = (
        entries[name] if name in entries else derive_start(model, part)
        for name, part in zip(_START_NAMES, (parts.deviation, parts.mean), strict=True)
    )
    start = Policy(
        as_gain("theta0", theta, model.m, model.d), as_gain("zeta0", zeta, model.m, model.d)
    )
    try:
        require_stabilising(model, start)
    except NotStabilisingError as error:
        raise NotStabilisingError(
            f"The start cannot be used. {error} Change theta0 and zeta0, or set them to auto."
        ) from None
    given = {name: entries[name] for name in SETTING_NAMES if name in entries}
    implied = ("seed", "scheme", "n_exact") if "n" in entries else ("seed",)
    return Scenario(
        title=entries.get("title", "Untitled model"),
        model=model,
        start=start,
        **derive_settings(model, start, given),
        derived=tuple(n for n in (*_START_NAMES, *SETTING_NAMES) if n not in (*entries, *implied)),
    )


def read_entries(source: Source, overrides: Iterable[tuple[Any, Any]] = ()) -> dict[str, Any]:
    """Return the values given, under their known names. Each is read, but nothing is derived."""
    if isinstance(source, Scenario):
        source = {k: v for k, v in source.entries().items() if k not in source.derived}
    if isinstance(source, Mapping):
        entries = _read_values(source.items())
    else:
        path = _find(source)
        try:
            entries = {"title": _read_title(path.stem[:MAX_TITLE])} | _read_values(read_pairs(path))
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
    changes = _read_values(overrides)
    for name in changes:
        entries.pop(_REPLACES.get(name, name), None)
    return {name: value for name, value in (entries | changes).items() if value is not None}


def model_of(entries: Mapping[str, Any]) -> Model:
    """Return the model among a scenario's entries."""
    return Model(**{name: value for name, value in entries.items() if name in MODEL_NAMES})


def _find(source: Any) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario needs a bundled name, a path or a mapping, but got {source!r}.")
    path = Path(source).expanduser()
    if source in bundled_scenarios() or not (
        os.path.isfile(path) or path.suffix or path.parent.name
    ):
        return _BUNDLED / f"{read_name(source, bundled_scenarios(), 'scenario')}.yaml"
    if not os.path.exists(path):
        raise InputError(
            f"The scenario file {source} does not exist. "
            f"The bundled scenarios are {', '.join(bundled_scenarios())}."
        )
    return path


def _read_values(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Read each value as its name requires. ``auto`` becomes None."""
    values: dict[str, Any] = {}
    for name, value in read_names(pairs, SCENARIO_NAMES).items():
        if name == "title":
            values[name] = _read_title(value)
        elif name not in MODEL_NAMES and isinstance(value, str) and value.strip().lower() == "auto":
            values[name] = None
        else:
            values[name] = _READERS.get(name, read_array)(name, value)  # type: ignore[operator]
    return values


def _read_title(value: Any) -> str:
    if value is None or isinstance(value, list | tuple | Mapping):
        raise InputError("title needs to be text. Put it in quotes.")
    title = re.sub(r"[\s\x00-\x1f\x7f]+", " ", str(value)).strip()
    if not title:
        raise InputError("title is empty, but needs text. Leave it out to use the file's name.")
    if len(title) > MAX_TITLE:
        raise InputError(f"title has {len(title)} characters, past the limit of {MAX_TITLE}.")
    return title.encode(errors="replace").decode()
