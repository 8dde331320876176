"""The reader, and the public trees with their published values."""

import warnings

import pytest

import sparsezv as zv
from bench.peers import storm_tree
from tests.references import near
from tests.trees.made import MTTF, UNAVAILABILITY, UNRELIABILITY, tree

AB = "A lambda=1; B lambda=1"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_people_write_them(tmp_path, encoding):
    text = (
        "/* two\n pumps; */ TopLevel “no flow”; param x;\n"
        '"no flow" CSP "pump; left // 1"\n\tright-2\'; // on two lines\n'
        '"pump; left // 1" lambda = 2 * x repl=1;; # a remark\n'
        "right-2' Lambda=1/4\tdorm=0 ;"
    )
    (path := tmp_path / "tree.txt").write_text(
        text.replace(" TopL", "\nTopL"), encoding, newline="\r\n"
    )
    model = zv.load_model(path, constants={"x": 0.25})
    assert zv.solve(model, MTTF).value == near(6, 1e-12)
    assert zv.solve(model, 'T=? [ F "pump; left // 1" ]').value == near(2, 1e-8)
    with pytest.raises(zv.InputError, match=r"line 6.*undefined constant x; give a value"):
        zv.load_model(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"T and A X; X or B T; {AB}", 'line [23]: gate "[TX]": it lies on the cycle'),
        (f"T and A b; {AB}", 'line 2: gate "T": unknown element "b"; did you mean "B"'),
        (f"X and A B; {AB}", 'line 1: unknown element "T"'),
        (f"T and A B; {AB}; A lambda=2", 'line 5: "A" is defined at line 3 too'),
        (f"T 0of2 A B; {AB}", "line 2.*impossible"),
        (f"T vot3 A B; {AB}", "line 2.*impossible"),
        (f"T 2of3 A B; {AB}", "line 2.*needs 3 inputs"),
        (f"T 2of2 A F; F fdep A B; {AB}", "line 2.*2 inputs that can fail"),
        (f"T pand A A; {AB}", "line 2.*twice"),
        (f"T fdep A B; {AB}", "line 2.*cannot be the top event"),
        (f"T xor A B; {AB}", 'line 2.*unknown kind of gate "xor"'),
        (f"T and A B\n{AB}", "line 2.*semicolon"),
        (f"T and; {AB}", "line 2.*no inputs"),
        (f"T or A; F pdep=1.5 B A; {AB}", "line 3.*from 0 to 1"),
        (f"T or A; I insp0 A; {AB}", "line 3.*positive"),
        (f"T or X Y; X csp A S; Y hsp B S; S lambda=1; {AB}", "line 5.*cold and a hot"),
        ("T or A; F fdep T A; A lambda=1 repair=1", "line [24].*with repair"),
        ("T lambda=1 lambda=2", "line 2.*lambda twice"),
        ("T lamda=1", 'line 2: unknown attribute "lamda"; did you mean "lambda"'),
        ("T lambda=-1", "line 2.*0 or more"),
        ("T lambda=1e999", "line 2.*finite"),
        ("T lambda=1e-999", "line 2.*below the range"),
        ("T lambda=0,5", "line 2: lambda of"),
        ("T lambda=x", "line 2.*declare it"),
        ("T dorm=1", "line 2.*needs lambda"),
        ("T lambda=1 repl=2", "line 2.*repl"),
        ("T lambda=1 phases=1.5", "line 2.*whole number"),
        ("T lambda=1 interval=2", "line 2.*beyond its 1 phases"),
        ("T shape=2", "line 2.*both shape and rate"),
        ("T shape=2 rate=1 repair=1", "line 2.*cannot be repaired"),
        ("T lambda=1 mean=1 stddev=1", "line 2.*two distributions"),
        ("T lambda=1; toplevel T", "line 3: toplevel must stand once"),
        ('T or "A', "line 2: a quotation is not closed"),
        ("T lambda=1 //", "line 2.*cut short"),
    ],
)
def test_errors_name_the_line(text, message):
    with pytest.raises(zv.InputError, match=message):
        tree(text)


PUBLISHED = [
    ("qvbs/hecs.false-1-1", UNRELIABILITY, 1.0999395e-4, 1e-6),
    ("qvbs/hecs.false-2-2", UNRELIABILITY, 2.1997581e-4, 1e-6),
    ("qvbs/hecs.false-3-2", UNRELIABILITY, 3.6293348e-8, 1e-6),
    ("qvbs/hecs.false-4-3", UNRELIABILITY, 7.2581374e-8, 1e-6),
    ("qvbs/hecs.false-8-1", UNRELIABILITY, 2.1426464e-32, 1e-6),
    ("qvbs/hecs.false-8-8", UNRELIABILITY, 8.7961294e-4, 1e-6),
    ("qvbs/ftpp.1-1-false", UNRELIABILITY, 8.7362580e-10, 1e-6),
    ("qvbs/sf.1-4", UNRELIABILITY, 0.28608356, 1e-6),
    ("qvbs/sf.2-8", UNRELIABILITY, 0.49032188, 1e-6),
    ("qvbs/sf.4-6", UNRELIABILITY, 0.74022821, 1e-6),
    ("qvbs/sf.9-6", UNRELIABILITY, 0.95182386, 1e-6),
    ("qvbs/sms.3-false", UNRELIABILITY, 0.023834913, 1e-6),
    ("qvbs/sms.12-false", UNRELIABILITY, 8.7882361e-4, 1e-6),
    ("qvbs/cabinets.2-1-true", UNRELIABILITY, 9.1995e-4, 1e-3),
    ("qvbs/cabinets.2-1-true", UNAVAILABILITY, 4.2568e-4, 1e-3),
    ("qvbs/ftpp.1-1-true", UNRELIABILITY, 4.6691e-10, 1e-3),
    ("qvbs/ftpp.1-1-true", UNAVAILABILITY, 2.1830e-10, 1e-3),
    ("qvbs/sms.1-true", UNRELIABILITY, 0.026150, 1e-3),
    ("qvbs/sms.1-true", UNAVAILABILITY, 1, 0),
    ("qvbs/sms.3-true", UNRELIABILITY, 0.02383491, 1e-6),
    ("qvbs/sms.3-true", UNAVAILABILITY, 1, 0),
    ("qvbs/cabinets.3-2-true", UNRELIABILITY, 6.67e-8, 1 / 6.67),  # published as an interval
    ("dftcalc/repair-spare", UNAVAILABILITY, 446 / 53361, 1e-8),
    ("dftcalc/repair-pand", UNAVAILABILITY, 223 / 53361, 1e-8),
    ("dftcalc/repair-res", UNAVAILABILITY, 0.25, 1e-8),
    ("dftcalc/repair-prob", 'P=? [ F "failed" ]', 0.4, 1e-8),
    ("dftcalc/WQDN", 'P=? [ F "failed" ]', 0.162545395950157, 1e-8),
    ("dftcalc/simple-fdep", UNRELIABILITY, 0.451188363905974, 1e-8),
    ("dftcalc/repair-exact", 'P=? [ F<=5 "failed" ]', 0.97549750126081, 1e-8),
    ("dftcalc/repair-exact2", 'P=? [ F<=5 "failed" ]', 0.0839488543054935, 1e-8),
]


@pytest.mark.filterwarnings("ignore:.*does not renew")
@pytest.mark.parametrize(("name", "question", "value", "rel"), PUBLISHED)
def test_published_values(shared, name, question, value, rel):
    found = zv.solve(zv.load_model(shared / "trees" / f"{name}.dft"), question)
    assert found.value == near(value, rel)


#: Where the manual's meaning is not Storm's: a sequence as an input, and a spare never woken.
OURS = {"seqChild": 0.0902040104310499, "spare_contains_spare": 0.9343760449200684}
#: Storm refuses these.
NOT_STORMS = ["and_param", "symmetry_param", "all_be_distributions", "be_lognormal", "be_weibull"]
NOT_STORMS += ["spare_const_failed", "spare_overlapping", "spare_shared_primary"]


@pytest.mark.extra("storm")
@pytest.mark.long
def test_storms_own_trees(shared):
    for path in sorted((shared / "trees/storm").glob("*.dft")):
        if path.stem == "cyclic":
            with pytest.raises(zv.InputError, match="cycle"):
                zv.load_model(path)
            continue
        with warnings.catch_warnings(record=True, action="always") as said:
            ours = zv.solve(zv.load_model(path, constants={"x": 1, "y": 0.5}), UNRELIABILITY).value
        assert bool(said) == (path.stem == "pdep4"), path.stem
        if path.stem in OURS:
            assert ours == near(OURS[path.stem], 1e-8)
        elif path.stem not in NOT_STORMS:
            with warnings.catch_warnings(action="ignore"):
                least, most = (
                    storm_tree(path, f'P{x}=? [F<=1 "failed"]', path.stem.startswith("hecs"))
                    for x in ("min", "max")
                )
            assert least * (1 - 1e-6) <= ours <= most * (1 + 1e-6), path.stem
            assert said or least == near(most, 1e-6), path.stem
