"""The speed suites: times at a relative tolerance of 1e-6, beside Storm's."""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import sparsezv as zv

from .. import peers
from ..cases import SECOND_SUITE, SUITE
from .timing import apart, timed

CASES = SUITE + SECOND_SUITE
SOUND_LIMIT, PLAIN_LIMIT = 300, 20


def _storm(index, saved):
    """Sound, with building left out; or without a `saved` chain, plain and from the text."""
    import stormpy

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    case = CASES[index]

    def built():
        return peers.storm_problem(peers.storm_program(case.prism, case.constants), case.text)

    if saved is None:
        return lambda: peers.storm_value(*built(), stormpy.Environment())
    if case.make:
        problem = stormpy.build_model_from_umb(str(saved)), stormpy.parse_properties(case.text)[0]
    else:
        problem = built()
    return lambda: peers.storm_value(*problem, stormpy.environments.sound())


def _cell(outcome, truth):
    if isinstance(outcome, str):
        return outcome
    return f"{outcome[0]:.3g} s, {abs(outcome[1] / truth - 1):.0e}"


def _row(index, folder):
    case, saved, source = CASES[index], folder / "model.umb", folder / "model.prism"
    chain = case.build()
    if case.make:
        zv.save(chain, saved)
    source.write_text(case.prism)
    truth = zv.solve(chain, case.text, rtol=1e-8).value  # also the warm-up

    def solve(model):
        return zv.solve(model, case.text, rtol=1e-6).value

    ours = timed(lambda: solve(chain), 2)
    sound = apart(_storm, index, saved, limit=SOUND_LIMIT)
    if isinstance(sound, str) and not sound.startswith("over"):
        raise RuntimeError(f"Storm failed on {case.name}: {sound}")
    whole = timed(lambda: solve(zv.load_model(source, constants=case.constants)), 2)
    plain = apart(_storm, index, None, limit=PLAIN_LIMIT)
    ratio = (SOUND_LIMIT if isinstance(sound, str) else sound[0]) / ours[0]
    cells = [_cell(x, truth) for x in (ours, sound, whole, plain)]
    cells.insert(2, f"{ratio:.3g}")
    return ratio, [str(index + 1), case.name, f"{chain.n_states:,}", *cells]


def _table(indices):
    solving, from_text = ("Solve", "Storm, sound", "Ratio"), ("From text", "Storm, plain")
    yield "#", "Case", "States", *solving, *from_text
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for index in indices:
            if not CASES[index].is_at_hand:
                yield str(index + 1), CASES[index].name, "left out: see SPARSEZV_SHARED"
                continue
            ratio, row = _row(index, Path(folder))
            ratios.append(ratio)
            yield row
    if ratios:
        mean = statistics.geometric_mean(ratios)
        yield f"Geometric mean of the ratios: {mean:.3g}; the least: {min(ratios):.3g}."


def table():
    return _table(range(len(SUITE)))


def second_table():
    return _table(range(len(SUITE), len(CASES)))


def horizons():
    """A stiff chain, for a hundred times as long."""
    yield "T", "Fastest rate times T", "rtol 1e-6", "rtol 1e-8"
    chain = (case := SECOND_SUITE[1]).build()
    zv.solve(chain, case.text)
    for T in 30, 3000:
        solve = partial(zv.solve, chain, case.text.replace("30", str(T)))
        times = (timed(partial(solve, rtol=x), 2)[0] for x in (1e-6, 1e-8))
        yield str(T), f"{chain.exit_rates().max() * T:,.0f}", *(f"{x:.3g} s" for x in times)
