"""Programs written against a release keep working. `tests/released` holds the surface of each release."""

import json
from pathlib import Path

import pytest

from tests import surface

pytestmark = pytest.mark.parametrize(
    "release", sorted(Path(__file__).with_name("released").glob("*.json")), ids=lambda path: path.stem
)


def test_public_names_keep_their_arguments(release):
    pytest.importorskip("cvxpy")
    today = surface.callables()
    for name, released in json.loads(release.read_text())["callables"].items():
        assert name in today
        by_position = [p for p in released if p[1].startswith("POSITIONAL")]
        assert today[name][: len(by_position)] == by_position, name
        assert all(p in today[name] for p in released), name
        required = [p for p in today[name] if p[2] is None and not p[1].startswith("VAR")]
        assert all(p in released for p in required), name


@pytest.mark.parametrize("part", surface.NAME_LISTS)
def test_no_name_is_lost(release, part):
    today = surface.NAME_LISTS[part]()
    for owner, names in json.loads(release.read_text())[part].items():
        assert set(names) <= set(today[owner]), owner
