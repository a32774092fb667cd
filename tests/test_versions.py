"""The versions that pyproject.toml allows."""

import importlib.metadata

import pytest
from packaging.requirements import Requirement

REQUIRED = {each.name: each.specifier for each in map(Requirement, importlib.metadata.requires("thalweg"))}


@pytest.mark.parametrize(
    ("name", "too_low"), [("torch", "2.4.1"), ("pandas", "2.2.1"), ("threadpoolctl", "3.4.0"), ("wandb", "0.27.0")]
)
def test_releases_that_are_known_to_fail_are_left_out(name, too_low):
    assert too_low not in REQUIRED[name]


@pytest.mark.parametrize(
    "name", ["ray", "wandb", "scikit-learn", "optuna", "hydra-core", "torch", "keras", "lightning"]
)
def test_a_library_whose_private_names_we_use_has_an_upper_bound(name):
    assert any(bound.operator == "<" for bound in REQUIRED[name])
