import json
from pathlib import Path

import pytest

import lqmfc
from lqmfc.companion.running.output import MANIFEST, publish


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def write(tmp_path_factory, out):
    def write(files):
        source = tmp_path_factory.mktemp("source")
        for name, text in files.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_text(text)
        publish(source, out)

    return write


def contents(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST]
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths}


def test_new_output_replaces_ours_and_keeps_the_users(write, out):
    write({"a": "1", "old/b": "1", "html/c": "1", "edited": "1"})
    (out / "html/notes").write_text("mine")
    (out / "edited").write_text("mine")
    write({"a": "2"})
    assert contents(out) == {"a": "2", "html/notes": "mine", "edited": "mine"}
    assert not (out / "old").exists()


@pytest.mark.parametrize(
    ("name", "message"), [("a", "has changed since"), ("b", "was not written by")]
)
def test_a_users_file_is_never_overwritten(write, out, name, message):
    write({"a": "1"})
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(lqmfc.InputError, match=message):
        write({"a": "2", "b": "2"})
    assert contents(out) == before


@pytest.mark.parametrize("failing", ["a", "c"])
def test_an_interruption_restores_the_previous_output(write, out, monkeypatch, failing):
    write({"a": "1", "b": "1"})
    replace = Path.replace

    def interrupted(origin, target):
        if origin.parent.name == "new" and origin.name == failing:
            raise KeyboardInterrupt
        return replace(origin, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            write({"a": "2", "c": "2"})
    assert contents(out) == {"a": "1", "b": "1"}
    write({"a": "3"})
    assert contents(out) == {"a": "3"}


def test_a_manifest_cannot_reach_outside_its_folder(write, out):
    write({"a": "1"})
    (out.parent / "outside").write_text("1")
    manifest = json.loads((out / MANIFEST).read_text())
    manifest["files"]["../outside"] = manifest["files"]["a"]
    (out / MANIFEST).write_text(json.dumps(manifest))
    write({"b": "2"})
    assert (out.parent / "outside").read_text() == "1"
