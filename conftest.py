"""Fixtures that all tests share."""

import os
from pathlib import Path

import jax.export  # noqa: F401  (older versions of JAX do not import it by themselves)
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def cases():
    """The folder of reference cases."""
    return Path(__file__).parent / "tests" / "cases"


@pytest.fixture(scope="session")
def stix_cases():
    """The folder of D-Stability files, which are not part of the project."""
    folder = os.environ.get("SLOPEJAX_STIX_CASES")
    if not folder:
        pytest.skip("set SLOPEJAX_STIX_CASES to the folder with the D-Stability files and expected.json")
    return Path(folder)
