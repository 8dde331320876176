"""The rules by which CI knows that its tests ran."""

import os
import subprocess
import sys

from tests.references import ROOT

SKIPS = """
import pytest, unittest
def test_plain(): pass
def test_call(): pytest.skip("why")
def test_import(): pytest.importorskip("a_module_that_is_absent")
def test_exception(): raise unittest.SkipTest("why")
def test_public(shared): pass
@pytest.mark.skipif(True, reason="why")
def test_marker(): pass
@pytest.mark.xfail(run=False)
def test_expected_failure(): pass
"""
MODULE = "import pytest; pytest.skip('why', allow_module_level=True)"


def run(folder, files, *options, **variables):
    """The exit status and the output of pytest on these files, with no public files at hand."""
    for name, text in files.items():
        (folder / f"test_{name}.py").write_text(text)
    environment = {x: y for x, y in os.environ.items() if not x.startswith(("SPARSEZV", "PYTEST"))}
    environment |= variables | {"PYTHONPATH": str(ROOT), "SPARSEZV_SHARED": str(folder)}
    line = [sys.executable, "-m", "pytest", "-q", "-p", "tests.conftest", *options]
    line += ["--disable-plugin-autoload", "--continue-on-collection-errors"]
    done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    return done.returncode, done.stdout


def test_a_complete_run_fails_on_every_kind_of_skip(tmp_path):
    files = {"skips": SKIPS, "module": MODULE}
    status, output = run(tmp_path, files)
    assert status == 0 and "1 passed, 6 skipped, 1 xfailed" in output
    status, output = run(tmp_path, files, "-m", "not public", SPARSEZV_COMPLETE="1")
    assert status == 1 and "3 failed, 1 passed, 1 deselected" in output and "3 errors" in output
    status, output = run(tmp_path, {}, "test_skips.py", "-m", "public", SPARSEZV_COMPLETE="1")
    assert status == 1 and "the public models and samples are absent" in output


def test_a_comparison_of_no_kernel_fails(tmp_path):
    status, output = run(tmp_path, {"plain": "def test_plain(): pass"}, SPARSEZV_BOTH_FORMS="1")
    assert status == 1 and "1 passed" in output and "0 calls of 0 kernels" in output
