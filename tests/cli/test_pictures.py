import re
import shutil
import subprocess

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from sparsezv.cli.commands import status_of
from tests.references import DATA, INVENTORY, INVENTORY_KERNEL, near

TEXT = 'P=? [ X (!"new" U "down") ]'


def repair(scale=0.01):
    return gallery.priority_repair(2, 2, scale)


RESULTS = {
    "curve": (lambda: zv.curve(repair(), 'P=? [ F "down" ]', [0.1, 10, 1000]), "log"),
    "estimate": (lambda: zv.Sampler(repair(), TEXT).run(rng=1), "linear"),
    "check": (lambda: zv.Sampler(repair(), TEXT).check(rng=1), "linear"),
    "ranking": (lambda: zv.diagnostics.compare(repair(), TEXT), "linear"),
    "growth": (
        lambda: zv.diagnostics.variance_growth(
            zv.Chain.from_probabilities(INVENTORY), INVENTORY_KERNEL, [1, 2, 3, 4]
        ),
        "log",
    ),
    "learning": (lambda: zv.adaptive.monte_carlo(repair(), TEXT, rng=1), "log"),
    "sensitivities": (lambda: zv.load_system(DATA / "storage.toml").sensitivities(TEXT), "linear"),
    "sweep": (lambda: zv.studies.sweep(repair, TEXT, {"scale": [1e-3, 0.01, 0.1]}), "log"),
    "uncertainty": (
        lambda: zv.studies.uncertainty(
            repair, TEXT, {"scale": zv.studies.Uniform(0.1, 1)}, 9, rng=1
        ),
        "linear",
    ),
    "robustness": (lambda: zv.diagnostics.robustness(repair, TEXT, zv.proposals.Crude()), "log"),
    "surface": (
        lambda: zv.diagnostics.response_surface(repair(), TEXT, repair, [0.01, 0.02], rng=1),
        "linear",
    ),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_picture_and_a_table(name, tmp_path):
    make, scale = RESULTS[name]
    (ax,) = zv.plot(result := make(), tmp_path / "p.svg").axes
    assert ax.has_data() and ax.get_xlabel() and ax.get_yscale() == scale
    assert (tmp_path / "p.svg").stat().st_size > 5000 and "<td" in result._repr_html_()


def test_a_curve_shows_its_values():
    curve = RESULTS["curve"][0]()
    assert zv.plot(curve).axes[0].lines[0].get_ydata() == near(curve.values, 0)


def test_the_report_renders_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium is installed")
    name = "<img src=x onerror=document.title='run'>$"
    (model := tmp_path / "m.toml").write_text(
        (DATA / "power.toml").read_text()
        + f'[[component]]\nname = "{name}"\nfailure_rate = 1e-3\nrepair_rate = 1\n'
    )
    page = tmp_path / "report.html"
    assert status_of(["report", str(model), "-o", str(page)]) == 0
    html = page.read_text()
    assert not re.search(r'<\w[^<>]*(src|href)="(?!data:|#)', html) and "<script" not in html
    probe = """<script>onload = () => document.title +=
        [...document.images].map(x => ' ' + (x.naturalWidth > 300)).join('')</script>"""
    page.write_text(html + probe)
    command = [
        browser,
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        page.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert f"<title>m.toml{' true' * 6}</title>" in shown
    assert re.findall("<h2>(.*?)</h2>", shown) == [
        *("Answers", "The system", "Curves", "Importance", "Sequences"),
        *("To repeat the study", "Appendix: samplers"),
    ]
    assert (
        zv.solve(zv.load(model), 'T=? [ F "down" ]').digits()[0] in shown
        and "sparsezv report" in shown
    )


def test_notebook_tables_escape_names():
    assert "&lt;b&gt;" in zv.Chain.from_rates(np.eye(2), labels={"<b>": [0]})._repr_html_()


def test_a_legend_keeps_a_name_that_starts_with_an_underscore():
    found = zv.studies.sweep(
        lambda a, _b: repair(0.01 * a * _b), 'T=? [ F "down" ]', {"a": [1, 2, 3], "_b": [1, 2]}
    )
    (ax,) = zv.plot(found).axes
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["_b=1", "_b=2"]
    assert [x.get_color() for x in ax.get_legend().get_lines()] == ["C0", "C1"]
