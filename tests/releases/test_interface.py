"""Today's code offers all that each release did. snapshot.py says how to add a release."""

import ast
import importlib.util
import json
import operator
from pathlib import Path

import pytest

import thalweg as tw
from tests.conftest import ROOT
from tests.releases.snapshot import describe, resolve, signature

SNAPSHOTS = sorted(Path(__file__).parent.glob("release-*.json"))

# Differences that leave a release's programs working.
ACCEPTED = {
    "release-1": {
        # None stands for the old number, unless an argument that release 1 lacked is given.
        "call thalweg.minimize: the default of budget was 100 and is None",
        "call thalweg.SearchCV: the default of budget was 50 and is None",
        # The defaults now depend on the option `search`. docs/methods/constraints.md says how to get the old ones.
        "options searcher eml: free was 10 and is None",
        "options searcher eml: neighbourhoods was 1 and is None",
        "options searcher eml: reach was 0.005 and is None",
        # Release 2 put `seconds` there. A test below checks the calls of both.
        "call thalweg.Trial: row is no longer at position 8",
        "fields thalweg.Trial: row is no longer at position 8",
    },
    "release-2": {
        # They are translated before the schema sees them. tests/searchers/methods/test_snowpac_steps.py sets one.
        "options config: protocols.cpu.snowpac_radius is gone",
        "options config: protocols.paper.snowpac_radius is gone",
    },
}


def parameters(words):
    """The names that can be given by position, those that can be given by keyword, and the defaults."""
    names = [word.partition("=")[0] for word in words]
    star = next((place for place, name in enumerate(names) if name.startswith("*")), len(names))
    slash = names.index("/") if "/" in names else 0
    defaults = {name: word.partition("=")[2] for name, word in zip(names, words, strict=True) if name[0] not in "*/"}
    return [n for n in names[:star] if n in defaults], {n for n in names[slash:] if n in defaults}, defaults


def variadic(words):
    return {"*" * word.count("*", 0, 2) for word in words if word.startswith("*") and word != "*"}


def call_changes(old, new):
    old_positions, old_keywords, old_defaults = parameters(old)
    new_positions, new_keywords, new_defaults = parameters(new)
    yield from order_changes(old_positions, new_positions)
    if "*" in variadic(old) and len(new_positions) > len(old_positions):
        yield "a parameter was added before *args"
    yield from (f"{stars}arguments are gone" for stars in variadic(old) - variadic(new))
    for name in sorted(old_keywords - new_keywords):
        if name in new_defaults or "**" not in variadic(new):
            yield f"the keyword {name} is gone"
    for name, default in new_defaults.items():
        if name not in old_defaults and not default:
            yield f"{name} is new and has no default"
        elif old_defaults.get(name) and old_defaults[name] != default:
            yield f"the default of {name} was {old_defaults[name]} and is {default or 'gone'}"


def order_changes(old, new):
    for place, name in enumerate(old):
        if new[place : place + 1] != [name]:
            yield f"{name} is no longer at position {place}"


def option_changes(old, new):
    for name, default in old.items():
        if name not in new and not (default == {} and any(key.startswith(f"{name}.") for key in new)):
            yield f"{name} is gone"
        elif new.get(name, {}) != default:
            yield f"{name} was {default} and is {new[name]}"
    yield from (f"{name} is new and required" for name in new.keys() - old.keys() if ", required" in str(new[name]))


def argument_changes(old, new):
    if new[: len(old)] != old or {"one", "some"} & set(new[len(old) :]):
        yield f"the positional arguments were {old} and are {new}"


CHANGES = {
    "call": call_changes,
    "fields": order_changes,
    "options": option_changes,
    "arguments": argument_changes,
    "names": lambda old, new: [f"{name} is gone" for name in old if name not in new],
    "attribute": lambda old, new: [],
    "import": lambda old, new: [],
}


def current(key, today):
    """An old import path is looked up, since today's docs and configs need not name it."""
    section, _, path = key.partition(" ")
    if key in today or section not in ("call", "import"):
        return today.get(key)
    try:
        return signature(resolve(path)) if section == "call" else bool(resolve(path))
    except ImportError, AttributeError:
        return None


@pytest.fixture(scope="module")
def today():
    return describe(ROOT, inherited=True)


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_the_interface_of_a_release_is_kept(snapshot, today):
    found = set()
    for key, old in json.loads(snapshot.read_text()).items():
        if "OptunaSampler" in key and not importlib.util.find_spec("optuna"):
            continue
        new = current(key, today)
        found |= {f"{key}: {change}" for change in (["gone"] if new is None else CHANGES[key.split()[0]](old, new))}
    broken = sorted(found - ACCEPTED.get(snapshot.stem, set()))
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("a b=1 * c=2 **more", True),
        ("a=0 b=1 d=3 * e=4 c=2 **rest", True),
        ("a b=1 c=2 **more", True),
        ("a d=3 b=1 * c=2 **more", False),
        ("a * b=1 c=2 **more", False),
        ("a / b=1 * c=2 **more", False),
        ("a b=2 * c=2 **more", False),
        ("a b * c=2 **more", False),
        ("a b=1 * c=2 d **more", False),
        ("a b=1 **more", True),
        ("a b=1", False),
        ("a b=1 * c=2", False),
    ],
)
def test_only_additions_at_the_end_or_by_keyword_are_compatible(new, compatible):
    assert (not list(call_changes(["a", "b=1", "*", "c=2", "**more"], new.split()))) == compatible


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_minimize_accepts_every_keyword_of_a_release(snapshot):
    """Its signature cannot show this for the keywords that go through **options."""
    defaults = parameters(json.loads(snapshot.read_text())["call thalweg.minimize"])[2]
    keywords = {name: ast.literal_eval(default) for name, default in defaults.items() if default}
    problem = {"objective": lambda params: params["x"], "space": {"x": tw.Float(0, 1)}, "budget": 3}
    assert tw.minimize(**keywords | problem).trials == tw.minimize(**problem).trials


def test_a_searcher_has_the_attributes_that_the_docs_offer_to_subclasses():
    names = ("trials", "space.dim", "rng", "state", "notes", "leader", "history.x", "history.y", "history.pending")
    operator.attrgetter(*names)(tw.create("random", {"x": tw.Float(0, 1)}))


def test_a_trial_takes_the_positional_arguments_of_both_releases():
    shared = (0, {"x": 0.5}, "complete", 1.0, (), None, "", {})
    assert tw.Trial(*shared, 4).row == 4  # release 1
    for arguments, expected in {(2.5,): (2.5, -1), (None,): (None, -1), (2.5, 4): (2.5, 4), (2, 4): (2, 4)}.items():
        trial = tw.Trial(*shared, *arguments)
        assert (trial.seconds, trial.row) == expected
    assert tw.Trial(*shared, 2).seconds == 2
