"""Answers without building: how often they cover the truth, and what the huge ones cost."""

import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import sparsezv as zv
from sparsezv import proposals
from sparsezv.properties import asked_in, context_of
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate

from .. import networks, systems
from ..cases import SHARED
from .timing import apart

PUBLIC = [
    ("cluster", {"N": 16}, 'P=? [ F<=2000 !"minimum" ]'),
    ("cluster", {"N": 16}, 'P=? [ F<=20 !"minimum" ]'),
    ("embedded", {"MAX_COUNT": 8}, 'P=? [ F<=43200 "down" ]'),
    ("embedded", {"MAX_COUNT": 8}, 'P=? [ !"down" U<=43200 "fail_sensors" ]'),
    ("embedded", {"MAX_COUNT": 8}, 'P=? [ !"down" U<=3600 "fail_actuators" ]'),
    ("brp", {"N": 64, "MAX": 5}, "P=? [ F s=5 ]"),
    ("brp", {"N": 64, "MAX": 5}, "P=? [ F s=5 & srep=2 ]"),
    ("brp", {"N": 64, "MAX": 5}, "P=? [ F !(srep=0) & !recv ]"),
]
_TRUTH = 1e-8  # the relative error of a built chain's value


def best_bounds(model, question, max_states):
    """From a truncation alone."""
    asked, options = asked_in(context_of(model), question), Options(max_states=max_states)
    return Study(model, routes=[Truncate]).bounds_on(asked, options).outcome()


def verdicts(model, question, seeds, others=()):
    """For the bounds and for each run, its method and what can be said of it."""
    chain = model.chain()
    truth, most = zv.solve(chain, question).value, max(100, chain.n_states // 100)
    found = best_bounds(model, question, most)
    holds = found.lower <= truth * (1 + _TRUTH) and truth * (1 - _TRUTH) <= found.upper
    yield "bounds", {"covers": holds, "either": holds}
    for proposal in proposals.LikelyPart(max_states=most), *others:
        sampler = zv.Sampler(model, question, proposal)
        for seed in seeds:
            with warnings.catch_warnings(action="ignore", category=zv.SparseZVWarning):
                run = sampler.run(20_000, rng=seed, seconds=1)
            yield type(proposal).__name__, _verdict(run, truth)


def _verdict(run, truth):
    off = max(abs(run.mean - truth) - _TRUTH * truth, 0)
    covers, warns, far = off <= 1.96 * run.stderr, bool(run.warnings), off > 5 * run.stderr
    either, silent = covers or warns, far and not warns
    return {"covers": covers, "warns": warns, "either": either, "far": far, "silently far": silent}


def network_verdict(seed):
    """Half of the networks get the default truncation, and half a small one."""
    text, question, truth = networks.random_network(seed)
    proposal = proposals.LikelyPart(max_states=300 if seed // 6 % 2 else None)
    sampler = zv.Sampler(_from_prism(text), question, proposal)
    with warnings.catch_warnings(action="ignore", category=zv.SparseZVWarning):
        return _verdict(sampler.run(4000, rng=seed), truth)


def _counted(found):
    counts = defaultdict(Counter)
    for method, verdict in found:
        counts[method].update(runs=1, **verdict)
    yield "Method", "Runs", "Cover", "Warn", "Cover or warn", "Five errors off", "Of these, silent"
    for method, count in counts.items():
        columns = "runs", "covers", "warns", "either", "far", "silently far"
        yield method, *(str(int(count[x])) for x in columns)


def coverage(seeds=range(300)):
    others = proposals.DominantPaths(), proposals.FailureBiasing(), proposals.Crude()
    return _counted(
        verdict
        for seed in seeds
        for verdict in verdicts(
            systems.random_system(seed), systems.QUESTIONS[seed % 4], [seed], others
        )
    )


def public_coverage():
    others = proposals.DominantPaths(), proposals.Crude()
    return _counted(
        verdict
        for name, constants, question in PUBLIC
        for verdict in verdicts(_public(name, constants), question, range(10), others)
    )


def network_coverage(seeds=range(204, 228)):
    return _counted(("LikelyPart", network_verdict(seed)) for seed in seeds)


def _public(name, constants=None):
    return zv.load_model(SHARED / "qvbs" / f"{name}.prism", constants=constants)


def _from_prism(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(text)
        return zv.load_model(path)


def _thirty_in_prism():
    return _from_prism(systems.in_prism(systems.thirty_types(), 5))


def _hill_toggle():
    return _public("hill-toggle")


def _bounded(make, question, rtol):
    def work():
        found = zv.solve(make(), question, rtol=rtol)
        return f"[{found.lower:.7g}, {found.upper:.7g}]"

    zv.solve(systems.twelve_types(), systems.QUESTIONS[3], rtol=0.5)  # loads the kernels
    return work


def _simulated(make, question, rel_error):
    def work():
        found = zv.Sampler(make(), question).run(rel_error=rel_error, rng=1)
        return "{:.4g} to {:.4g}".format(*found.interval(0.95))

    zv.Sampler(systems.random_system(0), question).run(100, rng=1)
    return work


def huge():
    yield "Model", "Question", "Asked for", "Answer", "Time", "Added memory"
    mean_time, share = systems.QUESTIONS[:2]
    toggles = "P=? [ F<=10 p2 > 10 ]", "P=? [ F<=10 p2 > 5 & p1 > 5 ]"
    for name, make, how, questions, tolerance in [
        ("twelve types", systems.twelve_types, _bounded, [mean_time, share], 0.005),
        ("thirty types", systems.thirty_types, _simulated, [share], 0.01),
        ("thirty types, in PRISM", _thirty_in_prism, _simulated, [share], 0.01),
        ("hill-toggle", _hill_toggle, _bounded, toggles, 1e-6),
    ]:
        for question in questions:
            seconds, answer, memory = apart(how, make, question, tolerance)
            asked = f"{'rtol' if how is _bounded else 'rel_error'} {tolerance:g}"
            yield name, f"`{question}`", asked, answer, f"{seconds:.1f} s", f"{memory / 1e9:.2f} GB"
    yield f"The product form gives {systems.product_form(systems.thirty_types(), 5):.4g}."
