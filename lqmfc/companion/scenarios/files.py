"""Reading a scenario file into pairs of a name and a value. Nothing in a file is executed."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lqmfc.problem.errors import InputError

MAX_BYTES = 32 * 2**20
MAX_ENTRIES = 4 * 10**6  # numbers in a file, with every YAML alias expanded
_MAX_DEPTH = 4

Pairs = list[tuple[Any, Any]]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Mapping(tuple[tuple[Any, Any], ...]):
    """The pairs of a mapping, in order. Unlike a dict, it keeps a key that is given twice."""


def read_pairs(path: Path) -> Pairs:
    """Return the entries of a YAML, JSON or TOML file, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"The file is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    parse = {".json": _parse_json, ".toml": _parse_toml}.get(path.suffix.lower(), _parse_yaml)
    text = _decode(data)
    try:
        document = parse(text) if text.strip() else None
    except RecursionError:
        raise InputError(f"The file is nested past the limit of {_MAX_DEPTH} levels.") from None
    if not isinstance(document, _Mapping) or not document:
        raise InputError("A scenario needs to be one mapping of names to values, such as beta: 1.")
    for name, value in document:
        if isinstance(value, _Mapping | dict):
            raise InputError(f"{name} holds a mapping, but a scenario is flat: move its keys up.")
        if any(isinstance(text, str) and "\ufffd" in text for text in (name, value)):
            raise InputError(
                f"The entry {name} is not in UTF-8, and its code page cannot be told. "
                "Save the file as UTF-8."
            )
    return list(document)


def _decode(data: bytes) -> str:
    """Return the text. Bytes of a legacy code page become U+FFFD, which only comments may hold."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\u00a0", " ")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # the fence of a block pasted from Markdown


def _outside_quotes(text: str, pattern: str, replacement: str) -> str:
    """Replace a pattern wherever it is not inside a quoted string."""
    quoted = r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
    return re.sub(f"{quoted}|{pattern}", lambda found: found[1] or replacement, text)


def _parse_json(text: str) -> Any:
    """Read JSON as editors allow it: with // comments and trailing commas."""
    for pattern, replacement in ((r"//.*", ""), (r",(?=\s*[\]}])", ""), ("−", "-")):
        text = _outside_quotes(text, pattern, replacement)
    try:
        return json.loads(text, object_pairs_hook=_Mapping, parse_int=str)
    except ValueError as error:
        raise InputError(f"The file is not valid JSON: {error}{_quote(text, error)}") from None


def _parse_toml(text: str) -> Any:
    try:
        quoted_keys = re.sub(r"""(?m)^[ \t]*([^\s=#"'\[.]+)(?=[ \t]*=)""", r'"\1"', text)  # β = 1
        return _Mapping(tomllib.loads(_outside_quotes(quoted_keys, "−", "-")).items())
    except ValueError as error:
        reason = str(error).replace("Cannot overwrite a value", "A key is given twice")
        raise InputError(f"The file is not valid TOML: {reason}{_quote(text, error)}") from None


def _quote(text: str, error: Exception) -> str:
    """Return the line that a parser's message points to, so that the message names the key."""
    found = re.search(r"line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1] if found else lines[-1]
    hint = " That line is not in UTF-8: save the file as UTF-8." if "\ufffd" in line else ""
    return f", in {line.strip()[:80]!r}.{hint}"


def _parse_yaml(text: str) -> Any:
    """Build the document from the parser's events. Every scalar stays text, for our own reader."""
    from ruamel.yaml import YAML, YAMLError

    try:
        events = YAML(typ="safe").parse(text)
        documents = [
            _YamlBuilder(events).node(next(events), depth=0)
            for event in events
            if type(event).__name__ == "DocumentStartEvent"
        ]
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or str(error).split("\n")[0]
        where = f" at line {mark.line + 1}" if mark else ""
        quoted = _quote(text, ValueError(where)) if mark else "."
        raise InputError(f"The file is not valid YAML: {reason}{where}{quoted}") from None
    documents = [document for document in documents if document != ""]
    if len(documents) > 1:
        raise InputError("The file holds several YAML documents, but a scenario is one.")
    return documents[0] if documents else None


class _YamlBuilder:
    """Turns events into lists and text. It counts what an alias stands for, and copies nothing."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._entries = 0

    def node(self, event: Any, depth: int) -> Any:
        kind, before, line = type(event).__name__, self._entries, event.start_mark.line + 1
        if depth > _MAX_DEPTH:
            raise RecursionError
        if kind == "AliasEvent":
            if event.anchor not in self._anchors:
                raise InputError(f"The alias *{event.anchor} at line {line} refers to nothing.")
            value, entries = self._anchors[event.anchor]
            self._entries += entries
        elif event.tag and not re.search(r":(str|int|float|seq|map)$", str(event.tag)):
            raise InputError(f"Line {line} has the tag {event.tag}, but a scenario is plain data.")
        elif kind == "ScalarEvent":
            value = event.value
            self._entries += 1
        else:
            value = []
            while not type(child := next(self._events)).__name__.endswith("EndEvent"):
                value.append(self.node(child, depth + 1))
            if kind == "MappingStartEvent":
                value = _Mapping(zip(value[::2], value[1::2], strict=True))
        if self._entries > MAX_ENTRIES:
            raise InputError(
                f"With its aliases expanded, the file is past the limit of {MAX_ENTRIES:,} entries."
            )
        if event.anchor and kind != "AliasEvent":
            self._anchors[event.anchor] = value, self._entries - before
        return value
