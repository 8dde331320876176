"""The tables that kernels draw from, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import stats
from sparsezv.gsmp import Event, Process

from sparsezv.models.distributions import Distribution
from sparsezv.models.tabulated import tabulate
from sparsezv.models.tilts import Tilt, Tiltable
from tests.references import assert_covers, near

CHANCES = np.append(np.random.default_rng(1).uniform(0, 0.5, 500), 10.0 ** -np.arange(1, 15))


class Ramp(stats.rv_continuous):
    """With no formula for its quantiles."""

    def _pdf(self, x):
        return x * np.exp(-x)

    def _cdf(self, x):
        return 1 - (1 + x) * np.exp(-x)


GAPPED = stats.rv_histogram(([3, 0, 1, 5], [0, 1, 2.5, 2.6, 4]), density=False).freeze()
LAWS = [
    stats.weibull_min(0.3, scale=1e6),
    stats.gamma(0.1),
    stats.gamma(500, loc=3),
    stats.lognorm(3),
    stats.pareto(0.5),
    stats.beta(0.5, 0.5),
    stats.triang(0.3, loc=1),
    stats.truncnorm(-5, 5, loc=1000, scale=0.01),
    stats.foldnorm(1),
    GAPPED,
    Ramp(a=0)(),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_quantiles(law):
    tables = Distribution(law, "law").tables
    for k, tail in enumerate([law.cdf, law.sf]):
        times, sign = tables.at(k, CHANCES), 1 - 2 * k
        less, more = (tail(times * (1 + side * sign * 1e-8)) for side in (-1, 1))
        assert (less <= CHANCES + 1e-11).all() and (more >= CHANCES - 1e-11).all()


def test_far_tails_keep_their_digits():
    tables = Distribution(stats.weibull_min(2), "law").tables
    assert tables.at(0, CHANCES) == near(np.sqrt(-np.log1p(-CHANCES)), 1e-12)
    assert tables.at(1, CHANCES) == near(np.sqrt(-np.log(CHANCES)), 1e-12)


def test_a_probe_finds_a_narrow_feature():
    def spike(x):
        return 1.0 * (np.abs(x - 0.3) < 1e-7)

    table = tabulate(spike, 0.1, 1, probes=np.array([0.3]))
    assert table.at(0, 0.3 + np.array([-2e-7, -5e-8, 5e-8, 2e-7])).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("theta", [-30, -0.5, 0.9])
def test_the_tilt_of_a_gamma_law_is_one(theta):
    tilt, law = Tilt(Tiltable(stats.gamma(2.5), "law"), theta), stats.gamma(2.5, 0, 1 / (1 - theta))
    p = CHANCES[CHANCES > 1e-7]
    assert tilt.tables.at(0, p) == near(law.ppf(p), 1e-7)
    assert tilt.tables.at(1, p) == near(law.isf(p), 1e-7)
    assert tilt.cdf().at(0, law.ppf(p)) == near(p, 1e-6)


@pytest.mark.parametrize("law", [GAPPED, Ramp(a=0)(), stats.uniform(1, 1e-3)])
@pytest.mark.parametrize("laws", [{}, {"end": stats.expon(scale=3)}], ids=["plain", "weighted"])
def test_any_law_serves_as_a_clock(law, laws):
    events = {"end": Event(law, {0: 1}), "late": Event(1.0005, {0: 2})}
    sampler = Process(3, events, labels={"end": [1]}).sampler('P=? [ F "end" ]', laws=laws)
    assert_covers(sampler.run(50_000, rng=1), law.cdf(1.0005), most=0.02)
