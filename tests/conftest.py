import os
from collections import Counter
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
_BOTH_FORMS = bool(os.environ.get("SPARSEZV_BOTH_FORMS"))
_compared = Counter()  # calls of each kernel, over the whole run


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in getattr(item, "fixturenames", ()):
            item.add_marker("public")


def pytest_runtest_setup(item):
    for marker in item.iter_markers("extra"):
        if not find_spec(_EXTRAS[marker.args[0]]):
            pytest.skip(f'the "{marker.args[0]}" extra is not installed')


def _complete(report):
    """With SPARSEZV_COMPLETE set, a skip or an expected failure is a failure."""
    if report.skipped and os.environ.get("SPARSEZV_COMPLETE"):
        reason = vars(report).pop("wasxfail") if hasattr(report, "wasxfail") else report.longrepr[2]
        report.outcome = "failed"
        report.longrepr = f"SPARSEZV_COMPLETE is set, so no test may be skipped: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _complete((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _complete((yield))


@pytest.fixture(autouse=_BOTH_FORMS)
def both_forms(monkeypatch, request):
    """Each call of a kernel is also interpreted, and must give the same bits."""
    from tests.runtime.both import Comparison

    yield (comparison := Comparison(monkeypatch))
    # A report carries the counts from a worker of pytest-xdist to the main process.
    request.node.user_properties.append(("compared", dict(comparison.compared)))


def pytest_runtest_logreport(report):
    _compared.update(dict(report.user_properties).get("compared", {}))


def pytest_sessionfinish(session):
    is_worker = hasattr(session.config, "workerinput")
    if _BOTH_FORMS and not _compared and not is_worker:
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    if _BOTH_FORMS:
        counts = f"{_compared.total():,} calls of {len(_compared)} kernels were compared"
        terminalreporter.line(f"SPARSEZV_BOTH_FORMS: {counts}", red=not _compared)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("SPARSEZV_SHARED", ROOT.parent / "shared"))
    if not ((folder / "qvbs").is_dir() and (folder / "formats").is_dir()):
        pytest.skip("the public models and samples are absent; point SPARSEZV_SHARED at them")
    return folder
