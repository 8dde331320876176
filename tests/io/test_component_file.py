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
