import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Most models here are so small that they would be interpreted. tests/runtime/ compares the two.
os.environ.setdefault("SPARSEZV_KERNELS", "compiled")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
_EXTRAS = {"storm": "stormpy", "cholmod": "sksparse", "dask": "distributed"}


def pytest_runtest_setup(item):
    for marker in item.iter_markers("extra"):
        if not find_spec(_EXTRAS[marker.args[0]]):
            missing(f'the "{marker.args[0]}" extra is not installed')


@pytest.fixture(autouse=os.environ.get("SPARSEZV_BOTH_FORMS") is not None)
def both_forms(monkeypatch):
    """Each call of a kernel is also interpreted, and must give the same bits."""
    from tests.runtime.both import Comparison

    return Comparison(monkeypatch)


def missing(reason):
    """CI has every tool, so there a missing one is a failure."""
    (pytest.fail if os.environ.get("SPARSEZV_COMPLETE") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("SPARSEZV_SHARED", ROOT.parent / "shared"))
    if not ((folder / "qvbs").is_dir() and (folder / "formats").is_dir()):
        pytest.skip("the public models and samples are absent; point SPARSEZV_SHARED at them")
    return folder
