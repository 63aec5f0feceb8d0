import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "skad",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("skad")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings. Tests that use it skip without it, except in CI."""
    folder = Path(os.environ.get("SKAD_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"No real recordings at {folder}: point SKAD_DATA at them.")
    return folder
