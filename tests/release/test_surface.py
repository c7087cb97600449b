"""Whatever a release offered still works. Additions pass; see record.py for a new release."""

import json

import pytest
from release import surface
from release.surface import broken, recorded

import sdrwsn


def test_the_first_release_is_recorded():
    assert "0.1.0" in [folder.name for folder in surface.RELEASES]


@pytest.mark.parametrize("section", surface.DESCRIBERS)
def test_everything_that_was_public_is_kept(release, section, tmp_path):
    assert broken(recorded(release, section), surface.DESCRIBERS[section](tmp_path)) == []


def test_every_flowgraph_key_keeps_its_default(release):
    keys, today = recorded(release, "flowgraph_keys"), surface.flowgraph_defaults()
    assert keys.keys() - today.keys() == set()
    # Compared once loaded, since loading may turn an "auto" into its number.
    changed = [
        key
        for key, (default, *_) in keys.items()
        if surface.load_with(key, default) != surface.load_with(key, today[key])
    ]
    assert changed == []


def test_every_flowgraph_key_takes_the_values_that_it_took(release):
    keys = recorded(release, "flowgraph_keys")
    answers = [surface.load_with(key, value) for key, values in keys.items() for value in values]
    assert [answer for answer in answers if isinstance(answer, str)] == []


def test_every_inventory_key_takes_the_values_that_it_took(release, tmp_path):
    keys = recorded(release, "inventory_values")
    refusals = {surface.inventory_refusal(tmp_path, k, value) for k in keys for value in keys[k]}
    assert refusals == {""}


def test_the_bundled_flowgraphs_keep_their_names(release):
    names = recorded(release, "bundled")["flowgraphs"]
    assert [sdrwsn.load_flowgraph(name).name for name in names] == names


@pytest.mark.parametrize(
    ("call", "kept"),
    [
        ("f(a, b=(1, 2), *, c=3)", True),
        ("f(a, b=(1, 2), new=0, *, other=0, c=3)", True),
        ("f(a=0, b=(1, 2), c=3, **options)", True),
        ("g(a, b=(1, 2), *, c=3)", False),
        ("f(renamed, b=(1, 2), *, c=3)", False),
        ("f(a, new=0, b=(1, 2), *, c=3)", False),
        ("f(a, *, b=(1, 2), c=3)", False),
        ("f(a, b=(1, 2), /, *, c=3)", False),
        ("f(a, b=(1, 3), *, c=3)", False),
        ("f(a, b=(1, 2), *, c)", False),
        ("f(a, b=(1, 2), *, c=3, new)", False),
        ("f(a, b=(1, 2))", False),
        ("f", False),
    ],
)
def test_a_call_may_only_grow(call, kept):
    assert (broken({"x": ["f(a, b=(1, 2), *, c=3)"]}, {"x": [call]}) == []) == kept


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ('{"a": [{"b": 2.5, "new": 0}], "c": "known"}', True),
        ('{"a": [{"b": "1"}], "c": null}', False),
        ('{"a": [{}], "c": null}', False),
        ('{"a": [{"b": 1}]}', False),
    ],
)
def test_json_may_only_grow(text, kept):
    old = surface.outline({"a": [{"b": 1}], "c": None})
    assert (old <= surface.outline(json.loads(text))) == kept
