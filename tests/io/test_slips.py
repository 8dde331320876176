"""Less common forms of the explicit files, and the slips that people make in them."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparsezv as zv


def load(folder, files, **options):
    for name, text in files.items():
        (folder / name).write_text(text)
    return zv.load(folder / next(iter(files)), **options)


def test_transition_rewards_in_row_form(tmp_path):
    files = {
        "m.tra": "3 3\n0 0.5:1 0.5:2\n1 1:2\n",
        "m.trew": '# Reward structure: "r"\n3 2\n0 4:2 1/2:1\n1\n',
    }
    assert load(tmp_path, files).rewards["r"].transitions.tolist() == [0.5, 4, 0, 0]
    with pytest.raises(zv.InputError, match=r"m\.trew, line 2: .* does not exist"):
        load(tmp_path, files | {"m.trew": "3 1\n1 4:0\n"})
    with pytest.raises(zv.InputError, match="line 2: expected a state, and pairs"):
        load(tmp_path, files | {"m.trew": "3 2\n0 4:2 1\n"})


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize("counts", [[[0, 2], [7, 0]], [[0, 2**40], [2**40, 0]]])
def test_unsigned_matrix_market(counts, form, tmp_path):
    scipy.io.mmwrite(path := tmp_path / "m.mtx", form(np.array(counts, np.uint64)))
    assert "unsigned" in path.read_text()
    assert zv.load(path, kind="ctmc").matrix.toarray().tolist() == counts


@pytest.mark.parametrize("corner", ["", "probability"])
def test_a_table_by_columns_gets_a_hint(corner, tmp_path):
    with pytest.raises(zv.InputError, match="columns sum to 1, so transpose"):
        load(tmp_path, {"m.csv": f"{corner},a,b\na,0.9,0.5\nb,0.1,0.5\n"})


@pytest.mark.parametrize(
    ("known", "target", "is_slip"),
    [
        *(("degraded", x, True) for x in ["degarded", "degrade", "degraaded", "Dagraded"]),
        ("up", "upp", True),
        ("one down", "one_down", True),
        ("state 12", "stat 12", True),
        *(("state 12", x, False) for x in ["state 13", "state 1"]),
        *(("pump_a", "pump_b", False), ("pumpA", "pumpB", False), ("A", "B", False)),
        *(("safe", "unsafe", False), ("up", "down", False), ("on", "off", False)),
    ],
)
def test_a_state_that_is_never_left_may_be_a_slip(known, target, is_slip, tmp_path):
    text = f"from,to,rate\nnew,{known},1\n{known},new,1\nnew,{target},1\n"
    for rows, warns in (text, is_slip), (f"{text}{target},{target},0\n", False):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert load(tmp_path, {"m.csv": rows}).n_states == 3
        said = f"line 4: {target!r} is never left, and may be a typo for {known!r}"
        assert [said in str(x.message) for x in caught] == [True] * warns


@pytest.mark.parametrize("ending", ["tra", "tra.gz", "pexp", "umb"])
@pytest.mark.parametrize("names", [["z", "", "a"], ["", "b"], ["b", ""], list("zyxwvutsrqpo")])
def test_saving_keeps_the_order_of_rewards(names, ending, tmp_path):
    rewards = {name: [[0, i + 1], [0, 0]] if i % 2 else [i, 0] for i, name in enumerate(names)}
    zv.save(
        zv.Chain.from_rates([[0, 1], [0, 0]], rewards=rewards), path := tmp_path / f"m.{ending}"
    )
    assert list(zv.load(path).rewards) == names


def test_numbered_rewards_are_in_the_order_of_their_numbers(tmp_path):
    files = {
        "m.tra": "dtmc\n0 0 1\n",
        "m1.trans.rew": "0 0 1\n",
        "m2.srew": "0 2\n",
        "m10.srew": "0 3\n",
    }
    assert list(load(tmp_path, files).rewards) == ["1", "2", "10"]


def test_a_reward_is_not_saved_where_another_model_would_claim_it(tmp_path):
    zv.save(chain := zv.Chain.from_rates([[1]]), tmp_path / "m.1.tra")
    chain = zv.Chain.from_rates(chain.matrix, rewards={"a": [1], "b": [2]})
    with pytest.raises(zv.InputError, match=r"would be read as part of .*m\.1\.tra"):
        zv.save(chain, tmp_path / "m.tra")


def test_a_tiny_reward_on_a_rare_transition_that_is_out_of_order(tmp_path):
    text = (
        "@type: CTMC\n@reward_models\nr\n@nr_states\n2\n@model\n"
        "state 0 init\naction 0 [1e-200]\n1 : 1e-200\n0 : 1\nstate 1\naction 0 [0]\n1 : 1\n"
    )
    assert load(tmp_path, {"m.drn": text}).rewards["r"].transitions.tolist() == [1e-200, 1e-200, 0]


def test_a_whole_state_variable_keeps_all_its_digits(tmp_path):
    (path := tmp_path / "m.tra").write_text("2 1\n0 1 1\n")
    (tmp_path / "m.sta").write_text(f"(x)\n0:({2**53})\n1:({2**53 + 1})\n")
    assert zv.load(path).states(f"x = {2**53 + 1}").tolist() == [False, True]


@pytest.mark.parametrize(
    "text",
    [
        "sun,rain\n0.9,0.1\n0.5,0.5\n",
        "Weather;\n\nsun;rain;\n90%;10%;\n1/2;0,5;\n",
        '"sun" "rain"\n"rain" 0.5 0.5\n"sun" 0.9 0.1\n',
    ],
)
def test_a_square_table_without_a_corner(text, tmp_path):
    chain = load(tmp_path, {"m.csv": text})
    assert chain.state_names == ("sun", "rain")
    assert chain.matrix.toarray().tolist() == [[0.9, 0.1], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,0\n0,1\n1,0\n", "line 4: there are more rows"),
        ("a,b,c\n1,n/a,0\n0,1,0\n0,0,1", "line 2: 'n/a' is no finite number"),
        ("a,b,c\n1,0,0\n0,1,0\n", "'c' has no row"),
        ("0,1\n1,0\n", "has no row"),
        ("0.5,0.5\n0.5,0.5\n", "found neither"),
    ],
)
def test_a_table_without_a_side_must_be_square(text, message, tmp_path):
    with pytest.raises(zv.InputError, match=message):
        load(tmp_path, {"m.csv": text})


@pytest.mark.parametrize("top", ["a,b", "0,1", "1,2"])
@pytest.mark.parametrize("rows", [[[0.5, 0.5], [0.5, 0.5]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]])
def test_values_are_not_taken_for_names(top, rows, tmp_path):
    text = "\n".join([top, *(f"{x},{y}" for x, y in rows)])
    assert load(tmp_path, {"m.csv": text}).matrix.toarray().tolist() == rows


def test_a_factor_in_the_heading_of_an_edge_list_is_pointed_out(tmp_path):
    with pytest.warns(zv.SparseZVWarning, match="as they stand"):
        chain = load(tmp_path, {"m.csv": "from,to,rate (per million hours)\n0,1,20\n"})
    assert chain.matrix[0, 1] == 20
