import math

import numpy as np
import pytest
from scipy.stats import binom, gamma

import sparsezv as zv
from bench import gallery
from sparsezv import CommonCause, Component, Repair, System, proposals
from tests.references import DATA, assert_covers, assert_encloses, long, near

MTTF, UNAVAILABLE, BEFORE_RETURN, MISSION = QUESTIONS = (
    'T=? [ F "down" ]',
    'S=? [ "down" ]',
    'P=? [ X (!"new" U "down") ]',
    'P=? [ F<=50 "down" ]',
)
L, M = 0.01, 0.5


def pair(**more):
    return Component("x", **{"count": 2, "failure_rate": L, "repair_rate": M} | more)


@pytest.mark.parametrize(
    ("system", "text", "truth"),
    [
        (System([pair(count=7)], "failed(x) >= 3"), UNAVAILABLE, binom.sf(2, 7, L / (L + M))),
        (
            System([pair()], "working(x) == 0", repair=Repair(crews=1)),
            UNAVAILABLE,
            2 * L * L / (M * M + 2 * L * M + 2 * L * L),
        ),
        (
            System([pair(count=1, spares=2, repair_rate=0)], "working(x) == 0"),
            MISSION,
            gamma.cdf(50 * L, 3),
        ),
        (
            System(
                [pair(count=1, spares=1, spare_failure_rate=L / 4, repair_rate=0)],
                "working(x) == 0",
            ),
            MTTF,
            1 / (1.25 * L) + 1 / L,
        ),
        (System([pair(coverage=0.9)], "failed(x) == 2"), BEFORE_RETURN, 0.1 + 0.9 * L / (L + M)),
        (
            System(
                [pair(repair_rate=0)],
                "failed(x) == 2",
                common_causes=[CommonCause(rate=L, fails=["x"])],
            ),
            MTTF,
            1 / (3 * L) + 2 / 3 / (2 * L),
        ),
        (System([pair()], "failed(x) == 2", repair=Repair(start_when='"down"')), MTTF, 1.5 / L),
        (
            System([pair(count=5)], "failed(x) >= 1", fail_while_down=False),
            UNAVAILABLE,
            5 * L / (5 * L + M),
        ),
        (
            System([pair(count=7)], "failed(x) > 3", rewards={"n": "2 * total_failed"}),
            "R=? [ S ]",
            14 * L / (L + M),
        ),
    ],
    ids=[
        "independent",
        "crew",
        "cold",
        "warm",
        "coverage",
        "cause",
        "deferred",
        "frozen",
        "reward",
    ],
)
def test_each_feature_against_a_closed_form(system, text, truth):
    assert_encloses(zv.solve(system, text), truth, slack=1e-13)


EVERYTHING = System(
    [
        Component(
            "a",
            count=2,
            spares=1,
            failure_rate=0.02,
            spare_failure_rate=0.005,
            repair_rate=0.7,
            coverage=0.99,
            recovery_rate=3,
        ),
        Component("b", count=3, failure_rate=0.01, repair_rate=0.4, coverage=0.98),
    ],
    "failed(a) == 3 or (failed(a) >= 1 and failed(b) >= 2)",
    repair=Repair(crews=2, order="shared", start_when='total_failed >= 2 or "down"'),
    common_causes=[CommonCause(rate=1e-4, fails={"a": 1, "b": 2})],
    fail_while_down=False,
)
IN_PRISM = """ctmc
formula bad = a=3 | (a>=1 & b>=2) | ua | ub;
formula share = min(1, 2/max(a+b, 1));
module m
  a: [0..3]; b: [0..3]; ua: bool; ub: bool; on: bool;
  [] !bad & a<3 -> min(3-a, 2)*0.02*0.99 + (a=0 ? 0.005 : 0) : (a'=a+1) & (on'=on | a+b>=1);
  [] !bad & a<3 -> min(3-a, 2)*0.02*0.01 : (a'=a+1) & (ua'=true) & (on'=true);
  [] !bad & b<3 -> (3-b)*0.01*0.98 : (b'=b+1) & (on'=on | a+b>=1);
  [] !bad & b<3 -> (3-b)*0.01*0.02 : (b'=b+1) & (ub'=true) & (on'=true);
  [] !bad -> 0.0001 : (a'=min(a+1, 3)) & (b'=min(b+2, 3)) & (on'=true);
  [] on & a>0 -> a*share*0.7 : (a'=a-1) & (on'=a+b>1);
  [] on & b>0 -> b*share*0.4 : (b'=b-1) & (ub'=false) & (on'=a+b>1);
  [] ua -> 3 : (ua'=false);
endmodule
label "down" = bad;
"""


@pytest.mark.extra("storm")
@pytest.mark.parametrize("text", [MTTF, UNAVAILABLE, MISSION])
def test_all_features_at_once_against_storm(text):
    import stormpy

    from bench import peers

    truth = peers.storm_value(
        *peers.storm_problem(peers.storm_program(IN_PRISM), text), stormpy.environments.sound()
    )
    assert zv.solve(EVERYTHING, text).value == near(truth, 2e-6)


def test_priority_repair_is_the_chain_of_the_gallery():
    ours, theirs = zv.load(DATA / "racks.toml", constants={"N": 3}), gallery.priority_repair(6, 3)
    assert np.array_equal(ours.matrix.indices, theirs.matrix.indices) and ours.matrix.data == near(
        theirs.matrix.data, 1e-15
    )
    assert ours.describe(6).startswith("6 (failed(rack0)=2, failed(rack1)=1,")


def test_keys_of_several_words():
    system = System(
        [Component(f"c{i}", count=6, failure_rate=L, repair_rate=M) for i in range(30)],
        "total_failed >= 3",
        fail_while_down=False,
    )
    same = System([pair(count=180)], "total_failed >= 3", fail_while_down=False)
    assert system.chain().n_states == math.comb(33, 3) and system.estimated_states == near(
        math.comb(33, 3), 0.1
    )
    assert zv.solve(system, UNAVAILABLE).value == near(zv.solve(same, UNAVAILABLE).value, 1e-8)


def shards(types, units, rate, **more):
    parts = [
        Component(f"c{i}", count=units, failure_rate=rate * (1 + i / 50), repair_rate=1)
        for i in range(types)
    ]
    return System(parts, " or ".join(f"working({x.name}) == 0" for x in parts), **more)


SMALL = {
    "everything": EVERYTHING,
    "one crew": shards(4, 3, 0.002, repair=Repair(crews=1)),
    "sum": System(shards(9, 2, 0.002).components, "total_failed >= 4"),
    "power": zv.load_system(DATA / "power.toml"),
}


@pytest.mark.parametrize(
    "proposal", [proposals.FailureBiasing(), proposals.DominantPaths()], ids=repr
)
@pytest.mark.parametrize("name", [long(x) if x == "sum" else x for x in SMALL])
def test_walking_without_building(name, proposal):
    for text in QUESTIONS:
        n = 4000 if text == MISSION else 40_000
        assert_covers(
            zv.Sampler(SMALL[name], text, proposal).run(n, rng=1),
            zv.solve(SMALL[name], text).value,
            most=0.15,
        )


def test_units_that_are_never_repaired():
    satellite = zv.load_system(DATA / "satellite.toml")
    mixed = System(
        [pair(failure_rate=1e-4), Component("y", count=2, failure_rate=1e-5)],
        "failed(x) == 2 or failed(y) == 2",
    )
    for system, text in (satellite, MTTF), (satellite, 'P=? [ F<=0.1 "down" ]'), (mixed, MISSION):
        assert_covers(
            zv.Sampler(system, text).run(20_000, rng=1), zv.solve(system, text).value, most=0.03
        )
    with pytest.raises(zv.InputError, match="only some units are repaired"):
        zv.Sampler(mixed, MTTF, proposals.FailureBiasing())


@pytest.mark.long
def test_2e25_states_against_the_product_form():
    system = shards(30, 6, 1.3e-3)
    truth = -math.expm1(
        sum(math.log1p(-((x.failure_rate / (1 + x.failure_rate)) ** 6)) for x in system.components)
    )
    assert 1e-16 < truth < 1e-14 and system.estimated_states == 7.0**30
    assert_covers(zv.Sampler(system, UNAVAILABLE).run(rel_error=0.01, rng=1), truth, most=0.011)
    with pytest.raises(zv.SolveError, match="simulate") as caught:
        zv.solve(system, UNAVAILABLE, max_states=1000)
    assert 0 < caught.value.lower <= truth <= caught.value.upper < 1
    with pytest.raises(zv.SolveError, match="simulate"):
        system.chain()


def test_the_same_with_one_crew_at_a_size_that_can_be_solved():
    system = shards(6, 6, 6e-4, repair=Repair(crews=1))
    assert_covers(
        zv.Sampler(system, UNAVAILABLE).run(rel_error=0.01, rng=1),
        zv.solve(system, UNAVAILABLE).value,
        most=0.011,
    )


@pytest.mark.parametrize("text", [BEFORE_RETURN, MISSION])
def test_the_likely_part_encloses_the_whole(text):
    system = shards(8, 3, 1e-4)
    found = zv.solve(system, text, rtol=1e-6, max_states=4**8 // 4)
    assert_encloses(found, zv.solve(system, text, rtol=1e-11).value, rtol=1e-6, slack=1e-11)
    assert int(found.method.split("(")[1].split()[0].replace(",", "")) < 4**8 / 4


def test_a_system_that_is_too_large_is_bounded_from_its_likely_part():
    system = shards(40, 2, 1e-5)
    found = zv.solve(system, BEFORE_RETURN, rtol=1e-5)
    assert "likely part" in found.method
    assert_covers(
        zv.Sampler(system, BEFORE_RETURN).run(20_000, rng=1), found.value, slack=1e-5, most=0.002
    )


def test_sensitivities_against_the_closed_form():
    rows = System([pair()], "failed(x) == 2").sensitivities(MTTF).rows  # (3 L + M) / (2 L**2)
    assert [row.parameter for row in rows] == ["x: failure_rate", "x: repair_rate"]
    assert [row.derivative for row in rows] == near([-1.5 / L**2 - M / L**3, 0.5 / L**2], 1e-9)
    assert zv.solve(System([pair()], "failed(x) == 2").rarer(0.1), MTTF).value == near(
        (0.3 * L + M) / (0.02 * L**2), 1e-9
    )


def test_a_failed_solve_of_the_likely_part_keeps_true_bounds():
    parts = [Component(f"c{i}", failure_rate=2e-4, repair_rate=1) for i in range(40)]
    system, text = System(parts, "failed(c0) + failed(c1) == 2"), 'P=? [ X (!"new" U "down") ]'
    with pytest.raises(zv.SolveError) as caught:
        zv.solve(system, text, rtol=1e-15, max_states=1000)
    assert caught.value.lower <= zv.solve(system, text, rtol=0.1).value <= caught.value.upper


def test_a_dead_end_that_only_biased_paths_find():
    part = Component("a", count=3, failure_rate=1e-3, repair_rate=1, coverage=1 - 1e-9)
    deferred = Repair(start_when="failed(a) >= 2")
    system = System([part], "failed(a) >= 3", repair=deferred, fail_while_down=False)
    with pytest.raises(zv.SamplerError, match="come to rest"):
        zv.Sampler(system, UNAVAILABLE, zv.proposals.FailureBiasing()).run(1000, rng=1)
