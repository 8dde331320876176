"""Each feature of a component system against a closed form, or the same system in PRISM."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import sparsezv as zv
from sparsezv import Component as C
from sparsezv.expressions.evaluate import evaluate
from sparsezv.routes.independent.route import IndependentParts
from sparsezv.routes.truncate import Truncate
from tests.references import DATA, assert_covers, assert_encloses, near
from tests.routes.models import bounds, prefer

MTTF, DOWN, SOON = 'T=? [ F "down" ]', 'S=? [ "down" ]', 'P=? [ F<=3 "down" ]'
A = C("a", count=2, failure_rate=0.1, repair_rate=1)
B = C("b", failure_rate=0.2, repair_rate=3)
ONE, RACKS = zv.Repair(crews=1), [zv.Group("rack", components=["a", "b"], copies=2)]


def prism(tops, commands, down, formulas=""):
    variables = "".join(f"{name} : [0..{top}];" for name, top in tops.items())
    moves = "".join(f"[] {line};\n" for line in commands.strip().splitlines())
    return f'ctmc\n{formulas}\nmodule m {variables}\n{moves}endmodule\nlabel "down" = {down};'


def twice(commands):
    return "\n".join(commands.strip().replace("#", i) for i in "12")


FAILS = "a<2 -> (2-a)*0.1 : (a'=a+1)\nb<1 -> 0.2 : (b'=1)\n"
RACK_FAILS = "a#<2 -> (2-a#)*0.1 : (a#'=a#+1)\nb#<1 -> 0.2 : (b#'=1)\n"
RACK = {"a1": 2, "b1": 1, "a2": 2, "b2": 1}
BOTH = "failed(a) == 2 and failed(b) == 1"
CASES = {
    "teams": (
        zv.System(
            [A, B, replace(B, name="c")],
            "total_failed >= 3",
            repair=ONE,
            teams=[zv.Team(components=["b", "a"])],
        ),
        prism(
            {"a": 2, "b": 1, "c": 1},
            FAILS + "c=0 -> .2 : (c'=1)\nc=1 -> 3 : (c'=0)\nb=1 -> 3 : (b'=0)\n"
            "a>0 & b=0 -> 1 : (a'=a-1)",
            "a+b+c >= 3",
        ),
    ),
    "arrival": (  # n units of a are ahead of b
        zv.System([A, B], BOTH, repair=zv.Repair(crews=1, order="arrival")),
        prism(
            {"a": 2, "b": 1, "n": 2},
            """a<2 -> (2-a)*0.1 : (a'=a+1)
            b=0 -> 0.2 : (b'=1) & (n'=a)
            a>0 & (b=0 | n>0) -> 1 : (a'=a-1) & (n'=max(n-1,0))
            b=1 & n=0 -> 3 : (b'=0)""",
            "a=2 & b=1",
        ),
    ),
    "arrival at two crews": (
        zv.System([A, B], BOTH, repair=zv.Repair(crews=2, order="arrival")),
        prism(
            {"a": 2, "b": 1, "w": 1},
            """a<2 -> (2-a)*0.1 : (a'=a+1)
            b=0 -> 0.2 : (b'=1) & (w'=a=2 ? 1 : 0)
            a>0 -> (b=1 & w=0 ? 1 : a) : (a'=a-1) & (w'=0)
            b=1 & w=0 -> 3 : (b'=0)""",
            "a=2 & b=1",
        ),
    ),
    "load sharing": (
        zv.System(
            [replace(A, failure_factor="(2 / working(a))^2", repair_factor="1 + failed(b)"), B],
            BOTH,
        ),
        prism(
            {"a": 2, "b": 1},
            """a<2 -> (a=0 ? 0.2 : 0.4) : (a'=a+1)
            b=0 -> 0.2 : (b'=1)
            a>0 -> a*(1+b) : (a'=a-1)
            b=1 -> 3 : (b'=0)""",
            "a=2 & b=1",
        ),
    ),
    "modes and beta": (
        zv.System(
            [
                C(
                    "v",
                    count=3,
                    modes=[
                        zv.Mode("open", mttf=10, mttr=1, beta=0.1),
                        zv.Mode("shut", failure_rate=0.02, repair_rate=4),
                    ],
                )
            ],
            "failed(v.shut) >= 2 or working(v) == 0",
            repair=ONE,
        ),
        prism(
            {"o": 3, "s": 3},
            """o+s<3 -> (3-o-s)*.09 : (o'=o+1) + .01 : (o'=3-s) + (3-o-s)*.02 : (s'=s+1)
            o>0 -> 1 : (o'=o-1)
            s>0 & o=0 -> 4 : (s'=s-1)""",
            "s>=2 | o+s=3",
        ),
    ),
    "spreading": (
        zv.System([A, replace(B, also_fails={"a": 1}, also_fails_chance=0.3)], BOTH),
        prism(
            {"a": 2, "b": 1},
            """a<2 -> (2-a)*0.1 : (a'=a+1)
            b=0 -> 0.14 : (b'=1) + 0.06 : (b'=1) & (a'=min(a+1,2))
            a>0 -> a : (a'=a-1)
            b=1 -> 3 : (b'=0)""",
            "a=2 & b=1",
        ),
    ),
    "pool": (  # x and y are the empty positions, s says who has the spare
        zv.System(
            [replace(A, count=1), B],
            "working(a) == 0 or working(b) == 0",
            pools=[zv.Pool(components=["a", "b"], spares=1)],
        ),
        prism(
            {"x": 1, "y": 1, "s": 2},
            """x=0 & s=0 -> .1 : (s'=1)
            x=0 & s>0 -> .1 : (x'=1)
            y=0 & s=0 -> .2 : (s'=2)
            y=0 & s>0 -> .2 : (y'=1)
            x=1 -> (s=1 ? 2 : 1) : (x'=0)
            y=1 -> (s=2 ? 6 : 3) : (y'=0)
            x=0 & s=1 -> 1 : (s'=2*y) & (y'=0)
            y=0 & s=2 -> 3 : (s'=x) & (x'=0)""",
            "x+y > 0",
        ),
    ),
    "switch": (
        zv.System([replace(A, count=1, spares=2, switch_failure=0.25)], "working(a) == 0"),
        prism(
            {"a": 3},
            """a=0 -> .075 : (a'=1) + .025*.75 : (a'=2) + .025*.25 : (a'=3)
            a=1 -> .075 : (a'=2) + .025 : (a'=3)
            a=2 -> .1 : (a'=3)
            a>0 -> a : (a'=a-1)""",
            "a=3",
        ),
    ),
    "erlang": (
        zv.System(
            [replace(B, failure_law="erlang(2)"), replace(A, repair_law="erlang(2)")],
            BOTH,
            repair=ONE,
        ),
        prism(
            {"a": 2, "b": 1, "age": 1, "half": 1},
            """a<2 -> (2-a)*0.1 : (a'=a+1)
            b=0 -> 0.4 : (b'=age) & (age'=1-age)
            b=1 -> 3 : (b'=0)
            a>0 & b=0 -> 2 : (a'=a-half) & (half'=1-half)""",
            "a=2 & b=1",
        ),
    ),
    "copies that share a crew": (
        zv.System(
            [A, B],
            f"any({BOTH}) or all(failed(b) > 0)",
            groups=RACKS,
            repair=ONE,
            common_causes=[zv.CommonCause(rate=0.01, fails={"a": 1})],
        ),
        prism(
            RACK,
            twice(
                RACK_FAILS + "a#>0 -> a#/(a1+a2) : (a#'=a#-1)\n"
                "b#=1 & a1+a2=0 -> 3/(b1+b2) : (b#'=0)"
            )
            + "\ntrue -> 0.01 : (a1'=min(a1+1,2)) & (a2'=min(a2+1,2))",
            "a1+b1=3 | a2+b2=3 | b1+b2=2",
        ),
    ),
    "copies with their own queues": (
        zv.System(
            [A, replace(B, also_fails={"a": 1}, failure_factor="1 + failed(a)")],
            'atleast(2, "weak")',
            labels={"weak": "failed(a) + failed(b) >= 2"},
            groups=RACKS,
            teams=[zv.Team(components=["a", "b"], order="arrival", per_copy=True)],
        ),
        prism(
            RACK | {"n1": 2, "n2": 2},
            twice(
                """a#<2 -> (2-a#)*0.1 : (a#'=a#+1)
                b#=0 -> 0.2*(1+a#) : (b#'=1) & (n#'=a#) & (a#'=min(a#+1,2))
                a#>0 & (b#=0 | n#>0) -> 1 : (a#'=a#-1) & (n#'=max(n#-1,0))
                b#=1 & n#=0 -> 3 : (b#'=0)"""
            ),
            "a1+b1>=2 & a2+b2>=2",
        ),
    ),
    "copies with coverage": (
        zv.System(
            [replace(A, copies=2, coverage=0.9, recovery_rate=5)],
            "failed(a) >= 3",
            repair=zv.Repair(crews=2, order="shared"),
        ),
        prism(
            {"a1": 2, "a2": 2, "u1": 1, "u2": 1},
            twice(
                """a#<2 -> (2-a#)*.09 : (a#'=a#+1) + (2-a#)*.01 : (a#'=a#+1) & (u#'=1)
                a#>0 -> a#*min(1, 2/(a1+a2)) : (a#'=a#-1)
                u#=1 -> 5 : (u#'=0)"""
            ),
            "a1+a2>=3 | u1+u2>0",
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_prism_built_and_unbuilt(name, tmp_path):
    system, text = CASES[name]
    (path := tmp_path / "m.prism").write_text(text)
    reference, chain = zv.load(path), system.chain()
    assert chain.n_states <= min(reference.n_states * 2, system.estimated_states)
    for measure in MTTF, SOON, DOWN:
        truth = zv.solve(reference, measure, rtol=1e-10).value
        assert_encloses(zv.solve(chain, measure), truth, slack=1e-10)
    assert_covers(
        zv.Sampler(system, DOWN, zv.proposals.Crude()).run(20_000, rng=1), truth, most=0.2
    )


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_likely_part_agrees_with_prism(name, tmp_path, monkeypatch):
    system, text = CASES[name]
    (path := tmp_path / "m.prism").write_text(text)
    truth = zv.studies.dependability(reference := zv.load(path), 3, rtol=1e-10)
    prefer(monkeypatch, Truncate)
    found = zv.solve(system, SOON)
    assert "likely part" in found.method
    assert_encloses(found, zv.solve(reference, SOON, rtol=1e-10).value, slack=1e-10)
    found = bounds(system, zv.studies.Figure("expected failures", mission=3)).certified()
    assert_encloses(found, truth.expected_failures.value, slack=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_a_bound_on_the_time_to_return_holds_in_every_state(name):
    system = CASES[name][0]
    chain, bound = system.chain(), system._return_time(system._condition(None))
    truth = zv.solve(chain, 'T=? [ F "init" ]', all_states=True).lowers
    found = evaluate(bound, chain.variables)
    assert ((truth <= found) & (found < 1e290)).all()


def test_many_copies_are_counted_and_bounded_unbuilt():
    system = zv.System(
        [C("disk", count=12, copies=300, mttf=1e6, mttr=10)], "atleast(2, failed(disk) >= 2)"
    )
    p = stats.binom.sf(1, 12, 10 / (1e6 + 10))
    found = bounds(system, zv.measures.LongRun("down"), [Truncate], rtol=1e-4).certified()
    assert system.estimated_states == float(math.comb(312, 12)) and "likely part" in found.method
    assert_encloses(found, stats.binom.sf(1, 300, p), 1e-4, slack=1e-10)
    found = zv.solve(system, DOWN)
    assert_encloses(found, stats.binom.sf(1, 300, p), slack=1e-12)
    assert "apart" in found.method
    p = stats.binom.sf(1, 12, -math.expm1(-5 * (0.1 + 1e-6)) * 10 / (1e6 + 10))
    assert_encloses(
        zv.solve(system, 'P=? [ F[5,5] "down" ]'), stats.binom.sf(1, 300, p), slack=1e-12
    )


D = C("d", count=2, failure_rate=0.5, repair_rate=0.4, coverage=0.9, recovery_rate=2)
OWN = [zv.Team(components=["a", "b"], per_copy=True)]
CAUSE = [zv.CommonCause(rate=0.1, fails="b")]


@pytest.mark.parametrize(
    ("rule", "more", "apart"),
    [
        (f"any({BOTH}) or any(failed(a) == 1) or failed(d) == 2", {"teams": OWN}, "yy"),
        ('all("weak") or not working(d) > 0', {"labels": {"weak": "failed(a) > 0"}}, "yy"),
        ("atleast(2, failed(a) + failed(b) > 1, failed(d) > 0)", {}, "nn"),
        ("any(failed(a) > 0) or failed(d) == 2", {"common_causes": CAUSE}, "yy"),
        ("all(failed(b) > 0) or failed(d) == 2", {"teams": [zv.Team(components="b")]}, "yy"),
        ("failed(a) >= 2 or failed(d) == 2", {}, "yy"),
        ("any(failed(b) > 0) or failed(d) == 2", {"repair": ONE}, "nn"),
        ("any(failed(b) > 0 and total_failed > 2)", {}, "nn"),
        ("any(failed(b) > 0) or failed(d) == 2", {"fail_while_down": False}, "nn"),
        (
            "atleast(2, failed(b) > 0, failed(d) > 0)",
            {"components": [A, B, replace(A, name="d")]},
            "yy",
        ),
        (
            "any(failed(b) > 0) and failed(d) > 0",
            {"components": [A, B, replace(A, name="d")]},
            "yy",
        ),
        ("any(failed(b) > 0)", {"components": [replace(A, coverage=0.5), B]}, "yy"),
        (
            "all(failed(b) > 0) or failed(d) == 2",
            {"components": [A, replace(B, failure_factor="1 + failed(d)"), D]},
            "yy",
        ),
        (
            "all(failed(b) > 0) or failed(d) == 2",
            {"components": [A, replace(B, failure_factor="any(failed(a) > 0) ? 5 : 1"), D]},
            "yy",
        ),
    ],
)
def test_subsystems_apart_agree_with_the_whole(rule, more, apart, monkeypatch):
    prefer(monkeypatch, IndependentParts)
    system = zv.System(**{"components": [A, B, D], "down": rule, "groups": RACKS} | more)
    whole = replace(system).chain()
    for measure, expected in zip([DOWN, SOON], apart, strict=True):
        found = zv.solve(system, measure)
        assert_encloses(found, zv.solve(whole, measure, rtol=1e-11).value, slack=1e-11)
        assert ("apart" in found.method) == (expected == "y")


def test_conditions_can_be_counted_without_copies():
    system = zv.System([A, B], "atleast(2, failed(a) > 0, failed(a) > 1, failed(b) > 0)")
    one, two, b = 2 * 10 / 121, 1 / 121, 0.2 / 3.2
    assert_encloses(zv.solve(system, DOWN), two + one * b, slack=1e-14)


def test_counted_copies_can_be_saved(tmp_path):
    chain = CASES["copies that share a crew"][0].chain()
    zv.save(chain, path := tmp_path / "m.umb")
    assert zv.solve(zv.load(path), MTTF).value == near(zv.solve(chain, MTTF).value, 1e-8)
    assert (zv.load(path).states("working(b) == 0") == chain.states("failed(b) == 2")).all()


def test_sensitivities_and_rarer_reach_the_modes():
    modes = [zv.Mode("x", failure_rate=1), zv.Mode("y", failure_rate=3)]
    system = zv.System([C("v", modes=modes)], "failed(v) > 0")
    found = {row.parameter: row.elasticity for row in system.sensitivities(MTTF).rows}
    assert found == near({"v.x: failure_rate": -0.25, "v.y: failure_rate": -0.75}, 1e-7)
    assert zv.solve(system.rarer(0.1), MTTF).value == near(2.5, 1e-8)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_cascade_against_its_steps(copies):
    """It has a cycle, two ways to one victim, and victims that may have nothing left to lose."""
    spreads = {"a": (0.3, "bc"), "b": (0.6, "cd"), "c": (0.5, "ad"), "d": (0, "")}
    parts = [
        C(x, count=1 + (x == "c"), failure_rate=1 + i, repair_rate=9) for i, x in enumerate(spreads)
    ]
    parts[:3] = [
        replace(x, also_fails=dict.fromkeys(victims, 1), also_fails_chance=chance)
        for x, (chance, victims) in zip(parts[:3], spreads.values(), strict=False)
    ]

    def outcomes(failed, due, done):
        if not due:
            yield failed, 1.0
            return
        (chance, victims), done = spreads[due[0]], {*done, due[0]}
        lost = [x for x in victims if failed[x] < 1 + (x == "c")]
        for p, hit in (chance, lost), (1 - chance, []):
            later = [x for x in dict.fromkeys([*due, *hit]) if x not in done]
            after = failed | {x: failed[x] + 1 for x in hit}
            yield from ((x, p * q) for x, q in outcomes(after, later, done) if p)

    def successors(state):
        failed = dict(zip(spreads, state, strict=True))
        for x in parts:
            if n := failed[x.name]:
                yield tuple((failed | {x.name: n - 1}).values()), 9 * n
            for after, p in outcomes(failed | {x.name: n + 1}, [x.name], ()) if n < x.count else ():
                yield tuple(after.values()), p * (x.count - n) * x.failure_rate

    plain = zv.explore((0,) * 4, successors, names=list(spreads), labels={"down": "c + d = 3"})
    one = zv.solve(plain, SOON, rtol=1e-11).value, zv.solve(plain, DOWN, rtol=1e-11).value
    groups = [zv.Group("g", components=list(spreads), copies=copies)]
    system = zv.System(parts, "any(failed(c) + failed(d) == 3)", groups=groups)
    for measure, p in zip([SOON, DOWN], one, strict=True):
        assert_encloses(zv.solve(system, measure), 1 - (1 - p) ** copies, slack=1e-10)


def test_erlang_lives_of_several_units_are_exact():
    system = zv.System([C("a", count=3, mttf=10, failure_law="erlang(4)")], "failed(a) >= 2")
    truth = stats.binom.sf(1, 3, stats.gamma.cdf(3, 4, scale=2.5))
    assert_encloses(zv.solve(system, SOON), truth, slack=1e-12)


def test_copies_of_an_ageing_unit_with_a_spare_that_may_not_start():
    unit = C("a", spares=1, switch_failure=0.3, mttf=10, failure_law="erlang(2)", copies=3)
    one = 0.3 * stats.gamma.cdf(3, 2, scale=5) + 0.7 * stats.gamma.cdf(3, 4, scale=5)
    assert_encloses(zv.solve(zv.System([unit], "all(working(a) == 0)"), SOON), one**3, slack=1e-12)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("weibull(1.5)", stats.weibull_min(1.5)),
        ("weibull(0.7)", stats.weibull_min(0.7)),
        ("lognormal(0.5)", stats.lognorm(0.5)),
        ("lognormal(1)", stats.lognorm(1)),
    ],
)
def test_a_fit_keeps_two_moments_and_states_its_error(text, law):
    system = zv.System([C("a", mttf=law.mean(), failure_law=text)], "failed(a) > 0")
    with pytest.warns(zv.SparseZVWarning, match="bounds are for the fit") as caught:
        found = zv.solve(system, MTTF)
    assert found.value == near(law.mean(), 1e-8) and "phase-type fit" in found.method
    levels = np.linspace(0.01, 0.99, 99)
    error = abs(zv.curve(system, SOON, law.ppf(levels)).values - levels).max()
    stated = float(str(caught[0].message).partition("about ")[2].partition(". ")[0])
    assert stated == near(error, 0.06)
    chain = system.chain()
    left = zv.solve(chain, MTTF, all_states=True).values
    square = 2 * zv.solve(chain, zv.measures.RewardUntil(left, "down")).value
    assert square == near(law.moment(2), 1e-7)


@pytest.mark.parametrize(
    ("text", "law", "most"),
    [
        ("lognormal(1, 4)", stats.lognorm(1), 0.01),
        pytest.param("weibull(0.7, 3)", stats.weibull_min(0.7), 0.01, marks=pytest.mark.long),
        pytest.param("weibull(1.5, 5)", stats.weibull_min(1.5), 0.005, marks=pytest.mark.long),
        pytest.param("lognormal(0.5, 8)", stats.lognorm(0.5), 0.005, marks=pytest.mark.long),
    ],
)
def test_more_phases_fit_the_whole_law(text, law, most):
    system = zv.System([C("a", mttf=law.mean(), failure_law=text)], "failed(a) > 0")
    with pytest.warns(zv.SparseZVWarning, match="bounds are for the fit"):
        assert zv.solve(system, MTTF).value == near(law.mean(), 1e-8)
    levels = np.linspace(0.01, 0.99, 99)
    assert abs(zv.curve(system, SOON, law.ppf(levels)).values - levels).max() < most


def test_a_fixed_repair_time_nears_its_closed_form():
    pair = C("a", spares=1, mttf=10, mttr=2, repair_law="fixed(50)")
    with pytest.warns(zv.SparseZVWarning, match="50 phases"):
        found = zv.solve(zv.System([pair], "working(a) == 0", repair=ONE), MTTF)
    assert found.value == near(10 + 10 / (1 - (1 + 0.2 / 50) ** -50), 1e-8)
    assert found.value == near(10 + 10 / -math.expm1(-0.2), 2e-3)


@pytest.mark.parametrize(
    ("components", "more", "message"),
    [
        ([A], {"teams": [zv.Team(components="c")]}, 'team 1: unknown component "c"'),
        ([A], {"teams": [zv.Team(components="a")] * 2}, "in a team already"),
        ([A], {"teams": [zv.Team(components="a", per_copy=True)]}, "of one group"),
        ([replace(A, copies=2)], {"repair": zv.Repair(crews=1, order="arrival")}, "not told apart"),
        ([replace(A, copies=2), B], {"groups": RACKS}, "in a group already"),
        ([replace(A, count=5000, copies=2)], {}, "too many to count"),
        ([replace(A, failure_factor="load")], {}, 'failure_factor of "a": unknown name'),
        ([replace(A, failure_factor="1 - 2 * failed(a)")], {}, "must be nonnegative"),
        (
            [replace(A, also_fails="b"), replace(B, also_fails="a", copies=2)],
            {},
            "cannot go into copies",
        ),
        ([B, replace(A, repair_law="erlang(2)")], {"repair": zv.Repair(crews=2)}, "interrupted"),
        (
            [replace(A, copies=2), replace(B, copies=2)],
            {"labels": {"x": f"any({BOTH})"}},
            "copies of both",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(components, more, message):
    with pytest.raises(zv.InputError, match=message):
        zv.System(components, "failed(a) > 1", **more).chain()


def test_the_studies_are_short_and_have_answers():
    paths = [DATA / f"{x}.toml" for x in ("safety_function", "data_centre", "object_store")]
    assert all(len(path.read_text().splitlines()) < 60 for path in paths)
    safety, power, store = map(zv.load_system, paths)
    assert safety.safety().sil_low_demand == 2
    assert_covers(zv.Sampler(power, DOWN).run(4000, rng=1), zv.solve(power, DOWN).value)
    assert store.estimated_states > 1e20
    # An enclosure's disks are a birth and death chain, and controllers hardly ever wait.
    weights = np.cumprod([1, *(n * 10 * 0.005 / 8760 for n in range(8, 0, -1))])
    one = weights[3:].sum() / weights.sum() + (4 * 400e-9) ** 2
    assert zv.solve(store, DOWN, rtol=1e-4).value == near(120 * one, 1e-3)
