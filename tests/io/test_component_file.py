import sys
from itertools import count

import pytest

import sparsezv as zv
from tests.references import DATA, near

TEXT = (DATA / "storage.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "repair_rate = 0.25",
            "repair_rte = 0.25",
            'line 18: unknown key "repair_rte"; did you mean "repair_rate"',
        ),
        ("2e-6", "-2e-6", 'line 17 .*"controller".*failure_rate must be'),
        ('"controller"\n', '"disk"\n', 'line 15: two components are named "disk"'),
        ("count = 24", "count = 2.5", "line 10.*whole number"),
        ("failure_rate = 1e-5\n", "", "line 8.*failure_rate is missing"),
        (">= 3 or failed(controller) == 2", ">= 25", "line 2: down: the rule is never true"),
        (">= 3", ">= 0", "line 2: down: the rule is always true"),
        (">= 3", "< 3", "true when nothing has failed"),
        ("failed(disk)", "failed(disks)", 'line 2.*unknown component "disks"; did you mean "disk"'),
        ("failed(disk) >= 3", "exec('x')", "line 2.*expected"),
        ('"priority"', '"priorty"', 'line 6.*did you mean "priority"'),
        ("crews = 1", "crews = 1\nfail_while_down = false", "line 6.*before the first"),
        ("[repair]", "[constants]\nfail_while_down = false\n[repair]", "line 5.*before the first"),
        ("down =", "[labels]\ndown =", "line 3: down must stand before the first"),
        ("failed(disk) >= 3", "2 < failed(disk) < 9", "line 2.*cannot be chained"),
        ("1e-5", "1 / 1000", "line 11.*formula in quotes"),
        ("0.25", "0,25", "line 18.*decimals with a point"),
        ("1e-5", '"lambda"', 'line 11.*unknown constant "lambda"'),
    ],
)
def test_errors_name_their_place(old, new, message, tmp_path):
    (path := tmp_path / "m.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(zv.InputError, match=message):
        zv.load(path)


def test_as_people_type_it(tmp_path):
    typed = (
        TEXT.replace("1e-5", "1E-5")
        .replace("0.1\n", ".1\n")
        .replace("repair_rate", "Repair-Rate")
        .replace('"disk"', "“disk”")
    )
    (path := tmp_path / "m.toml").write_bytes(typed.replace("\n", "\r\n").encode("utf-8-sig"))
    assert (zv.load(path).matrix != zv.load(DATA / "storage.toml").matrix).nnz == 0


def test_constants_can_be_set():
    chain = zv.load(DATA / "racks.toml", constants={"N": 2, "rate": 0.01})
    assert chain.n_states == 3**6 and chain.exit_rates()[0] == near(2 * 0.01 * 7.5, 1e-14)


def system_of(tmp_path, text, head=""):
    (path := tmp_path / "m.toml").write_text(f'down = "failed(a) > 0"\n{head}\n{text}')
    return zv.load_system(path)


@pytest.mark.parametrize(
    ("line", "head", "rate"),
    [
        ('failure_rate = "120 FIT"', "", 1.2e-7),
        ('failure_rate = "120 FIT"', 'time_unit = "y"', 1.2e-7 * 8760),
        ('failure_rate = "5 /y"', 'time_unit = "d"', 5 / 365),
        ('failure_rate = "1e-3 per hour"', 'time_unit = "min"', 1e-3 / 60),
        ('failure_rate = "5 /y"', "[constants]\ny = 2", 2.5),
        ('failure_rate = "5 / x2y"', "[constants]\nx2y = 2", 2.5),
        ('mttf = "8h"', 'time_unit = "d"', 3),
        ('mttf = "2 * life"', '[constants]\nlife = "1 + 1 d"', 1 / 96),
        ("mttf = 4", "", 0.25),
        ("mttf = 40 000", "", 2.5e-5),
        ('mttf = "1/2 h"', "", 2),
        ('failure_rate = "1/5 y"', "", 1 / 43_800),
        ('failure_rate = "1 per 5 years"', 'time_unit = "y"', 0.2),
        ('failure_rate = "1 in 10 000 years"', 'time_unit = "y"', 1e-4),
        ('failure_rate = "20 failures per million hours"', "", 2e-5),
        ('failure_rate = "20 per 2 million h"', "", 1e-5),
        ('failure_rate = "20/10^6 h"', 'time_unit = "d"', 24 * 2e-5),
        ('failure_rate = "20 FPMH"', "", 2e-5),
        ('failure_rate = "6/2 FIT"', "", 3e-9),
        ('failure_rate = "2 x 10⁻⁵ h⁻¹"', 'time_unit = "d"', 24 * 2e-5),
        ('failure_rate = "0.5% per 1000 h"', "", 5e-6),
        ('failure_rate = "2 * f / d"', "[constants]\nf = 12", 1),
    ],
)
def test_units(line, head, rate, tmp_path):
    system = system_of(tmp_path, f'[[component]]\nname = "a"\n{line}', head)
    assert system.components[0].failure_rate == near(rate, 1e-15)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('failure_rate = "8 h"', 'line 5.*expected a rate, but "8 h" is a time'),
        ('mttf = "5 /y"', "line 5.*expected a time"),
        ("mttf = 1\nfailure_rate = 1", "line 5.*give one of them"),
        ("mttf = 0", "line 5.*mttf"),
        ('mttf = 1\ntime_unit = "y"', "line 6.*before the first"),
        ('mttf = 1\n[constants]\ntime_unit = "y"', "before the first"),
        ('mttf = 1\nrepair_law = "gauss(1)"', "line 6.*erlang"),
        ("mttf = 1\nfirst_test = 1", "line 6.*needs test_interval"),
        ('mttr = 1\n[[component.mode]]\nname = "x"\nmttf = 1', "in each mode"),
        ('[[component.mode]]\nname = "x"\nmttf = 1\nbeta = 2', 'line 8 .mode "x".*beta'),
    ],
)
def test_errors_in_times_and_modes(lines, message, tmp_path):
    with pytest.raises(zv.InputError, match=message):
        system_of(tmp_path, f'[[component]]\nname = "a"\n{lines}')


@pytest.mark.parametrize(
    "table",
    [
        "name,count,failure_rate,mttr\na,2,120.5 FIT,8 h\nb,,1e-3,\n",
        "Parts;;\n\nName;Count;Failure rate [FIT];MTTR (min);Notes\r\n"
        "a;2;120,5;480;x\r\nb;;1e6\r\n;;",
        "Name\tCount\tFailure rate (1/h)\tmttr\na\t2\t1,205E-07\t8\nb\t1\t0.001\n",
    ],
)
def test_a_table_from_a_spreadsheet(table, tmp_path):
    (tmp_path / "parts.csv").write_bytes(table.encode("utf-8-sig"))
    a, b = system_of(tmp_path, "", 'component_table = "parts.csv"').components
    assert (a.count, a.failure_rate, a.repair_rate) == near((2, 1.205e-7, 0.125), 1e-15)
    assert (b.count, b.failure_rate, b.repair_rate) == near((1, 1e-3, 0), 1e-15)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('name,mttf\na,"8,760"', "line 2.*thousands"),
        ("name,mttf\na,1,5", "line 2.*no heading"),
        ("name,mttf,mtr\na,1\nb,1,5", 'parts.csv: line 3: unknown key "mtr"'),
        ("name,mttf\na,1\nTotal,1", "line 3.*no component"),
        ("thing,mttf\na,1", "no header"),
        ("name,mttf\na,n/a", 'line 2.*mttf "n/a"'),
        ("name,mttf\n,8 h\na,1", "line 2.*name is missing"),
        ("name,mttf,MTBF\na,1,2", "line 2: mttf is given twice"),
        ("name,failure rate (10-6/h)\na,1", "line 1.*superscript"),
        ("name,failure rate (per 106 h)\na,1", "line 2.*superscript"),
        ("name,failure rate (1e-6/h)\na,7.0-4", "line 2.*superscript"),
    ],
)
def test_errors_in_a_table(table, message, tmp_path):
    (tmp_path / "parts.csv").write_text(table)
    with pytest.raises(zv.InputError, match=message):
        system_of(tmp_path, "", 'component_table = "parts.csv"')


@pytest.mark.parametrize(
    "table",
    [
        "Component,Qty,Failure rate (per million hours),Coverage\na,2,20,99%",
        "Item;Quantity;λ [10⁻⁶/h];Coverage (%)\na;2;20,0;99",
        "Part name,Units,Lambda (x 1e-6 /h),coverage %\na,2,20,99 %",
        "name,count,failure_rate_per_1e6_h,coverage\na,2,20,0.99",
        "name,count,lambda,coverage (%)\n,-,[1e-6/h],%\na,2,20,99",
        "name,count,mttf \uff08h\uff09,coverage\na,\uff12,50000,0.99",
        "name,count,FIT,coverage\na,2,20 000,0.99",
        "name;count;MTBF in hours;coverage\na;2;50.000,0;99,0%",
        'name,count,"MTTF, 1000 h",coverage\na,2,50,0.99',
        "name,count,Mean time to failure (y),coverage\na,2,50\N{NO-BREAK SPACE}000 h,0.99",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_table_from_a_handbook(table, tmp_path):
    (tmp_path / "parts.csv").write_text(table, encoding="utf-8")
    (a,) = system_of(tmp_path, "", 'component_table = "parts.csv"').components
    assert (a.count, a.failure_rate, a.coverage) == near((2, 2e-5, 0.99), 1e-15)


@pytest.mark.parametrize(
    ("headings", "cells", "assumed"),
    [
        ("MTBF,MTTR", "1000,10", "MTBF is taken as the mean time to failure"),
        ("Lambda,MTTR", "0.001,10", "taken as failures per h"),
        ("MTTF,Qty,Spares", "1000,3,1", "without the spares"),
    ],
)
def test_what_is_assumed_is_said_once(headings, cells, assumed, tmp_path):
    (tmp_path / "parts.csv").write_text(f"Name,{headings}\na,{cells}\nb,{cells}")
    with pytest.warns(zv.SparseZVWarning, match=rf"parts\.csv: line 2: .*{assumed}") as caught:
        a, _ = system_of(tmp_path, "", 'component_table = "parts.csv"').components
    assert len(caught) == 1 and a.failure_rate == 0.001


def test_the_work_of_reading_is_linear(tmp_path):
    """It counts lines of Python, in a file with every kind of part."""

    def lines_run(n):
        text = f'down = "{" or ".join(f"l{i}" for i in range(n))}"\n[labels]\n'
        text += "".join(f'l{i} = "any(failed(b{i}) > uncovered(a{i}))"\n' for i in range(n))
        for i in range(n):
            text += f"""
            [[component]]\nname = "a{i}"\nmttf = "1 y"\nfailure_factor = "1 + failed(b{i})"
            [[component]]\nname = "b{i}"\nmttf = 9\nmttr = 1\ncopies = 2
            [[team]]\ncomponents = ["a{i}", "b{i}"]
            [[pool]]\ncomponents = ["a{i}"]\nspares = 1
            [[common_cause]]\nrate = 1\nfails = ["a{i}", "b{i}"]"""
        (path := tmp_path / "m.toml").write_text(text)
        lines, before = count(), sys.gettrace()

        def trace(*_):
            next(lines)
            return trace

        sys.settrace(trace)
        try:
            zv.load_system(path)._facts()
        finally:
            sys.settrace(before)
        return next(lines)

    lines_run(1)
    assert lines_run(100) < 10.2 * lines_run(10)
