"""What the report says. `tests/cli/test_pictures.py` opens one in a browser."""

import html
import re
from decimal import Decimal

import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.display import description, page
from tests.references import DATA


def words(markup):
    return html.unescape(
        re.sub(r"<[^>]*>", "", re.sub(r"</t[dh]>", "|", markup).replace("<sup>", "^"))
    )


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (1234.5678, "1,235"),
        (0.99996, "1.000"),
        (999_960.0, "1.000 x 10^6"),
        (-0.00012344, "-1.234 x 10^-4"),
        (Decimal("2e-400"), "2.000 x 10^-400"),
        (0.0, "0"),
    ],
)
def test_four_digits(value, shown):
    assert words(page.number(value)).translate({0xD7: "x", 0x2212: "-"}) == shown


def test_the_table_of_components():
    text = words(description.of(zv.load_system(DATA / "data_centre.toml")))
    assert "generator|1 + 1 spare|0.001000|48.00|" in text and "pdu|2, in each of 4|" in text


def test_answers_come_in_units(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsezv.display.appendix.samplers", lambda *_: "")
    system = zv.System(
        [zv.Component("<a>", mttf=999.5, mttr=0.5)], 'failed("<a>") > 0', time_unit="d"
    )
    zv.report(system, path := tmp_path / "r.html", title="One unit")
    text = words(path.read_text())
    for row in (
        "failure frequency|0.001000 per d|0.3650 per year",
        "mean up time|999.5 d|2.738 years",
        "mean down time|0.5000 d|12.00 h",
        "downtime per year|4.380 h|",
        "unreliability at 365 d|0.3059|",
        "100.00 %|<a> fails",
    ):
        assert row in text
    assert "Left out" not in text and "<a>" not in path.read_text()


@pytest.mark.long
@pytest.mark.parametrize("name", ["safety_function", "data_centre", "object_store"])
def test_a_study_is_one_command_from_its_report(name, tmp_path, monkeypatch):
    monkeypatch.chdir(DATA.parent)
    command = re.search(r"sparsezv (report .*) -o", (DATA / f"{name}.toml").read_text())[1]
    path = tmp_path / "r.html"
    assert status_of([*command.split(), "-o", str(path)]) == 0
    text = words(path.read_text())
    assert "Left out" not in text and "not certified" not in text
    assert all(x in text for x in ("mean down time|", "Birnbaum|", "elasticity|", "the rest|"))
