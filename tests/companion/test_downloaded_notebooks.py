"""A notebook that a reader has downloaded keeps running: every name that one uses stays put."""

import importlib
import json
from pathlib import Path

import pytest

from lqmfc.companion.chapter import open_chapter, open_study

NAMES = json.loads(Path(__file__).with_name("downloaded-names.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("module", NAMES)
def test_the_module_has_its_names(module):
    assert set(NAMES[module].split()) <= set(dir(importlib.import_module(module)))


def test_open_chapter_keeps_to_eulers_grid_unless_it_is_asked():
    assert open_study("unstable", {}).simulator().scheme == "exact"
    study = open_chapter("unstable", {})
    assert (study.simulator().scheme, study.simulator().n) == ("euler", study.n)
    assert open_chapter("unstable", {"scheme": "exact"}).simulator().scheme == "exact"
