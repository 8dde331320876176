"""What the report says. `tests/cli/test_pictures.py` opens one in a browser."""

import html
import re
from decimal import Decimal

import pytest

import sparsezv as zv
from sparsezv.cli.commands import status_of
from sparsezv.display import description, drawing, headline, page
from sparsezv.exact.solution import between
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
        "<a>|100|260 min|",
        "100.00 %|<a> fails",
    ):
        assert row in text
    assert "Left out" not in text and "<a>" not in path.read_text()


@pytest.mark.parametrize(
    ("lower", "upper", "shown"),
    [(9.93, 10.02, "10"), (1.2341, 1.2349, "1.234"), (1.23, 1.24, "1.23"), (1, 9, "between 1.000")],
)
def test_only_proved_digits_are_shown(lower, upper, shown):
    text = words(headline._value(between(lower, upper - 1e-9, ""), ""))
    assert text.split(" and ")[0] == shown


def test_a_large_rule_is_drawn_by_its_labels():
    lines = {f"line{i}": " or ".join(f"failed(u{i}_{j}) > 0" for j in range(9)) for i in range(5)}
    names = [f"u{i}_{j}" for i in range(5) for j in range(9)]
    units = [zv.Component(x, mttf=100, mttr=1) for x in names]
    top, line = drawing.diagrams(zv.System(units, " and ".join(lines), labels=lines))
    assert all(x.encode() in top.svg for x in lines) and b"u0_0" not in top.svg
    assert re.findall(r"u\d_\d", line.svg.decode() + " ".join(line.alike)) == names


@pytest.mark.long
def test_what_cannot_be_bounded_is_simulated(tmp_path):
    units = "".join(
        f'[[component]]\nname = "u{i}"\nmttf = {8 + i}\nmttr = {1 + i / 10}\n' for i in range(8)
    )
    rule = ", ".join(f"failed(u{i}) > 0" for i in range(8))
    (model := tmp_path / "m.toml").write_text(
        f'down = "atleast(5, {rule})"\n[repair]\ncrews = 1\n{units}'
    )
    path, system = tmp_path / "r.html", zv.load_system(model)
    assert status_of(f"report {model} --max-states 20 --times 100 -o {path}".split()) == 0
    text, truth = words(path.read_text()), zv.studies.dependability(system)
    for name, value in (
        ("unavailability", truth.unavailability.value),
        ("mean down time", truth.mean_down_time.value),
        ("mean time to failure", zv.solve(system, 'T=? [ F "down" ]').value),
    ):
        found = re.search(name + r"\|[^|]*\|estimate; 95% interval (\S+) to ([\d.]+)", text)
        assert 0.9 * value < float(found[1]) <= value <= float(found[2]) < 1.1 * value
    first = zv.studies.importance(system).rows[0]
    found = re.search(first.event + r"\|[^|(]*\((\S+) to (\S+)\)", text)
    assert float(found[1]) <= 100 * first.fussell_vesely <= float(found[2])
    assert "it needs more states; raise --max-states" in text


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
