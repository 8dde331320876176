"""A pickled or copied sampler gives the same digits, whether or not it had run."""

import copy
import pickle

import numpy as np
import pytest

import sparsezv as zv
from sparsezv import controls, proposals
from sparsezv.expressions import typed
from tests.references import SAMPLES

RETURN, MTTF = 'P=? [ X (!"new" U "down") ]', 'T=? [ F "down" ]'
SHARE, WITHIN = 'S=? [ "down" ]', 'P=? [ F<=1000 "down" ]'
PUMP = SAMPLES / "pump.toml"


pytestmark = pytest.mark.filterwarnings("ignore:.*the interval may be wrong")


def pickled(x):
    return pickle.loads(pickle.dumps(x))


@pytest.mark.parametrize("again", [pickled, copy.copy, copy.deepcopy])
def test_true_and_false_stay_themselves(again):
    assert again(typed.TRUE) is typed.TRUE and again(typed.FALSE) is typed.FALSE
    assert again(zv.load_model(SAMPLES / "pump.prism"))._program.instant is typed.FALSE


def guess(left):
    return np.array([0.1, 0.3, 1.0])


def ageing():
    return zv.Varying(zv.load(PUMP), [(1, np.sqrt)])


@pytest.mark.parametrize(
    ("model", "measure", "design"),
    [
        (zv.load, RETURN, {"proposal": proposals.FailureBiasing()}),
        (zv.load, SHARE, {"proposal": proposals.ZeroVariance()}),
        (zv.load, MTTF, {"sampling": "sobol"}),
        (zv.load, WITHIN, {"estimator": "path"}),
        (zv.load, WITHIN, {"proposal": proposals.Approximate(guess), "estimator": "filtered"}),
        (zv.load, WITHIN, {"control": controls.Martingale(guess)}),
        (zv.load, WITHIN, {"control": controls.Martingale(guess(0))}),
        (lambda _: ageing(), WITHIN, {}),
        (zv.load_model, SHARE, {}),
        (lambda _: zv.load_model(SAMPLES / "pump.prism"), MTTF, {}),
    ],
)
def test_a_sampler_gives_the_same_digits(model, measure, design):
    def digits(sampler):
        found = sampler.run(512, rng=1)
        exact = sampler.moments().variance if model is zv.load and "sampling" not in design else 0
        return found.mean, found.stderr, found.warnings, exact

    sampler = zv.Sampler(model(PUMP), measure, **design)
    new = pickled(sampler)
    expected = digits(sampler)
    assert expected[0] > 0 and digits(new) == digits(pickled(sampler)) == expected
