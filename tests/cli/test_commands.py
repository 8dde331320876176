import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import sparsezv as zv
from bench import gallery
from sparsezv.cli.commands import status_of
from tests.references import DATA, SAMPLES, near

STORAGE, PUMP, MTTF = DATA / "storage.toml", SAMPLES / "pump.tra", 'T=? [ F "down" ]'


@pytest.fixture
def run(capfd):
    def run(*arguments, status=0):
        found, (out, err) = status_of(list(map(str, arguments))), capfd.readouterr()
        assert found == status, err
        if "--json" in arguments and out:
            return json.loads(out, parse_constant=pytest.fail)
        return err if status else out

    return run


def test_solve_answers_the_engineer(run):
    results = run("solve", STORAGE, "--times", "10,100:100:200", "--json")["results"]
    assert [(x["name"], x.get("time")) for x in results][2:] == [
        ("failure before return", None),
        *(("unreliability", t) for t in (10, 100, 200)),
    ]
    assert results[4]["value"] == near(
        zv.solve(zv.load(STORAGE), 'P=? [ F<=100 "down" ]').value, 1e-8
    )
    assert all(x["lower"] <= x["value"] <= x["upper"] for x in results)
    assert "disk: failure_rate" in run("solve", STORAGE, "--sensitivity")


def test_infinity_and_values_beyond_a_double(run, tmp_path):
    assert run("solve", PUMP, "T=? [ F false ]", "--json")["results"][0]["upper"] == "inf"
    zv.save(gallery.birth_death(2002, 1, 10), path := tmp_path / "ruin.umb")
    assert "9e-2001" in run("solve", path, 'P=? [ !"bottom" U "top" ]', "--method", "elimination")


def test_properties_files_labels_and_starts(run):
    chosen = "--props", SAMPLES / "pump.props", "--name", "available", "--name", "unreliability"
    results = run("solve", PUMP, *chosen, "--const", "T=5", "--json")["results"]
    assert results[0]["holds"] is True
    assert results[1]["value"] == near(zv.solve(zv.load(PUMP), 'P=? [ F<=5 "down" ]').value, 1e-8)
    found = run(
        "solve",
        SAMPLES / "pump.npz",
        'T=? [ F "up" ]',
        "--kind",
        "ctmc",
        "--label",
        "up=0-1",
        "--initial",
        "2",
        "--json",
    )
    assert found["results"][0]["value"] == near(2, 1e-12)


def test_a_prism_model(run):
    (found,) = run("solve", SAMPLES / "pump.prism", "T=? [ F failed=2 ]", "--json")["results"]
    assert found["value"] == near(251_500, 1e-12)


def test_export(run, tmp_path):
    for name in "u.npy", "u.csv":
        run("solve", PUMP, MTTF, "--export", tmp_path / name)
    assert np.load(tmp_path / "u.npy") == near([251_500, 251_000, 0], 1e-12)
    rows = list(csv.DictReader((tmp_path / "u.csv").read_text().splitlines()))
    assert (rows[1]["failed"], float(rows[1]["value"])) == ("1", near(251_000, 1e-12))


def test_export_spares_the_model(run, tmp_path):
    (path := tmp_path / "m.csv").write_text(text := "from,to,rate\nup,down,2\n")
    assert "it is an input" in run("solve", path, MTTF, "--export", path, status=2)
    assert path.read_text() == text
    assert '0 ("up")' in run("info", path)


def test_the_usual_properties_can_be_asked_by_their_names(run):
    every = run("solve", STORAGE, "--times", "1,10,100", "--json")["results"]
    names = "mean time to failure", "unreliability"
    some = run("solve", STORAGE, *names, "--times", "1:x10:100", "--json")["results"]
    assert some == [x for x in every if x["name"] in names] and len(some) == 4


def test_the_chance_of_failure_of_a_tree_without_lifetimes_can_be_named(run, tmp_path):
    (tree := tmp_path / "a.dft").write_text("toplevel T; T and A B; A prob=0.5; B prob=0.25;")
    (found,) = run("solve", tree, "chance of failure", "--json")["results"]
    assert found["value"] == near(0.125, 1e-12)


def test_a_geometric_range_may_span_all_that_a_double_can(run):
    asked = "solve", STORAGE, "unreliability", "--times", "1e-302:x1e151:1", "--json"
    assert [x["time"] for x in run(*asked)["results"]] == [1e-302, 1e-151, 1]


def test_times_says_when_it_replaces_a_bound(capfd):
    for bound, warns in ("100", True), ("T", False):
        assert not status_of(["solve", str(PUMP), f'P=? [ F<={bound} "down" ]', "--times", "5"])
        assert ("warning: --times" in capfd.readouterr().err) == warns


def test_check_simulate_and_compare(run, tmp_path):
    text = 'P=? [ X (!"new" U "down") ]'
    crude, ideal = run(
        "check", STORAGE, text, "-n", "1e4", "--seed", 1, "--json", "--plot", tmp_path / "a.png"
    )["results"]
    assert (crude["verdict"], ideal["verdict"]) == ("inconclusive", "agrees")
    for more in [], ["--proposal", "balanced-failure-biasing"], ["--proposal", "cross-entropy"]:
        (found,) = run(
            "simulate", STORAGE, text, "--rel-error", 0.01, "--seed", 1, "--json", *more
        )["results"]
        assert (
            abs(found["mean"] - ideal["exact"]["mean"])
            < 4 * found["stderr"]
            < 0.041 * found["mean"]
        )
    assert (
        run("compare", STORAGE, text, "--json", "--plot", tmp_path / "b.svg")["results"][-1][
            "proposal"
        ]
        == "crude"
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "b.svg").read_text()
    assert "unreliability at 2" in run(
        "simulate", DATA / "satellite.toml", "--times", 2, "-n", 100, "--seed", 1
    )


def test_estimators_are_compared_checked_and_named(run):
    asked = SAMPLES / "pump.prism", "P=? [ F<=50 failed=1 ]", "--proposal", "crude", "--json"
    rows = run("compare", *asked, "--estimator", "path", "--estimator", "uniformized")["results"]
    variances = {row["estimator"]: row["variance"] for row in rows}
    assert variances["path"] == near(rows[0]["mean"] * (1 - rows[0]["mean"]), 1e-8)
    assert variances["uniformized"] < variances["path"]
    (found,) = run("check", *asked, "--estimator", "path", "--seed", 1)["results"]
    assert (found["verdict"], found["exact"]["variance"]) == (
        "agrees",
        near(variances["path"], 1e-8),
    )


def test_a_bound_on_steps_is_simulated_with_lattice_points(run):
    asked = SAMPLES / "pump.prism", "P=? [ F^{steps>=3, time<=2000} failed=1 ]", "--json"
    (found,) = run("simulate", *asked, "--sampling", "lattice", "--seed", 1)["results"]
    assert abs(found["mean"] - run("solve", *asked)["results"][0]["value"]) < 4 * found["stderr"]
    assert 0 < found["rel_error"] < 0.01


def test_info_and_convert(run, tmp_path):
    assert run("info", DATA / "shards.toml", "--json")["estimated_states"] == 7.0**30
    run("convert", STORAGE, tmp_path / "m.umb.gz")
    assert run("info", tmp_path / "m.umb.gz", "--json")["states"] == 75
    assert "failed(disk)=1" in run("info", STORAGE, "--state", 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.umb", MTTF], "absent.umb: No such file"),
        (["solve", PUMP], "give a property"),
        (["solve", PUMP, *MTTF.split()], "single quotes"),
        (["solve", STORAGE, "S=? [ 0 < failed(disk) < 2 ]"], "cannot be chained"),
        (["solve", STORAGE, "--times", "0:8760:100"], "the order is FIRST:STEP:LAST"),
        (["report", SAMPLES / "pump.mtx", "--kind", "ctmc"], "give a property"),
        (["report", STORAGE, "-o", "report.pdf"], "must be .html"),
        (["solve", PUMP, 'T=? [ F "dwn" ]', "--json"], 'did you mean "down"'),
        (["solve", PUMP, MTTF, "--method", "amgg"], 'did you mean "amg"'),
        (["solve", PUMP, MTTF, "--rtol", "nan"], "rtol must be"),
        (["solve", STORAGE, "--times", "1 y"], "a bare number, in the model's unit; not 'y'"),
        (["solve", STORAGE, "mean time to falure"], 'did you mean "mean time to failure"'),
        (["solve", STORAGE, "unreliability"], "give one with --times"),
        (["solve", STORAGE, "--times", "1e-300:x10:1e10"], "no rising range"),
        (["solve", STORAGE, "--times", "-1"], "--times: a time must be"),
        (["solve", DATA / "racks.toml", "--const", "rat=1"], 'did you mean "rate"'),
        (["solve", DATA / "shards.toml", MTTF, "--max-states", 100], "simulate it instead"),
        (["check", PUMP, MTTF, "--proposal", "zero"], "unknown proposal"),
        (["simulate", DATA / "shards.toml", MTTF, "--proposal", "sweeps"], "needs a built chain"),
        (["convert", PUMP, "m.xlsx"], "the suffix must be"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, arguments, message):
    (line,) = (line for line in run(*arguments, status=2).splitlines() if "compiling" not in line)
    assert line.startswith("error: ") and message in line


def test_names_cannot_drive_the_terminal(run, tmp_path):
    zv.save(
        zv.Chain.from_rates(np.eye(2), labels={"\x1b[2J[bold]x": [0]}), path := tmp_path / "m.umb"
    )
    assert r"\x1b[2J[bold]x" in run("info", path)


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_on_a_terminal_and_ctrl_c():
    reader, writer = os.openpty()
    command = [sys.executable, "-m", "sparsezv", "simulate", PUMP, 'S=? [ "down" ]', "-n", "1e15"]
    with subprocess.Popen(
        command, stderr=writer, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        os.close(writer)
        seen = b""
        while b"path" not in seen:
            seen += os.read(reader, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    os.close(reader)


def test_simulate_says_what_it_cannot_know(run):
    assert "only 0 paths" in run(
        "simulate", STORAGE, 'S=? [ "down" ]', "--estimator", "product", "-n", 500, "--seed", 1
    )
    assert "all paths earned the same" in run(
        "simulate", STORAGE, 'P=? [ G<=24 !"down" ]', "--seed", 1
    )
    (void,) = run("simulate", STORAGE, 'P=? [ !"new" U "down" ]', "--rel-error", 0.01, "--json")[
        "results"
    ]
    assert void["interval"] == [0, 0] and void["proposal"] == "likely-part"


@pytest.mark.parametrize("command", ["simulate", "check"])
def test_estimates_beyond_a_double_are_printed(run, command, tmp_path):
    zv.save(gallery.birth_death(402, 1, 10), path := tmp_path / "ruin.umb")
    options = "--proposal", "zero-variance", "-n", 100, "--seed", 1
    assert "9e-401" in run(command, path, 'P=? [ !"bottom" U "top" ]', *options)


def test_options_do_not_cost_other_answers(run):
    assert "mean time to failure" in run("solve", STORAGE, "--initial", 1)
    assert "elasticity" in run("solve", STORAGE, MTTF, 'P=? [ F<=10 "down" ]', "--sensitivity")
    found = run("solve", STORAGE, "T=? [ F false ]", MTTF, "--sensitivity", "--json", status=2)
    assert len(found["results"]) == 2 and found["sensitivities"]
    found = run("solve", PUMP, 'P=? [ F>=T "down" ]', "--times", "10,100", "--json")
    assert [x["value"] for x in found["results"]] == near([1, 1], 1e-8)
