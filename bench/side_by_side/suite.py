"""The speed suite: solve times at a relative tolerance of 1e-6, with building left out."""

import os
import statistics
import tempfile
import warnings
from pathlib import Path

import sparsezv as zv

from .. import peers
from ..cases import SUITE
from .timing import apart, timed

STORM_LIMIT, PLAIN_LIMIT = 300, 60


def _storm(index, path, sound):
    import stormpy

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    case = SUITE[index]
    if case.path:
        problem = peers.storm_problem(
            peers.storm_program(case.path.read_text(), case.source[1]), case.text
        )
    else:
        problem = stormpy.build_model_from_umb(str(path)), stormpy.parse_properties(case.text)[0]
    return lambda: peers.storm_value(
        *problem, stormpy.environments.sound() if sound else stormpy.Environment()
    )


def _plain(index, path, solver):
    warnings.simplefilter("ignore")  # a breakdown shows in the table, as an error of nan
    chain = zv.load(path)
    return lambda: peers.plain_value(chain, SUITE[index].text, solver)


def _cell(outcome, truth):
    if isinstance(outcome, str) or outcome[1] is None:
        return outcome if isinstance(outcome, str) else "-"
    return f"{outcome[0]:.3g} s, {abs(outcome[1] / truth - 1):.0e}"


def _row(index, case, path):
    zv.save(chain := case.build(), path)
    truth = zv.solve(chain, case.text, rtol=1e-8).value  # also the warm-up
    ours = timed(lambda: zv.solve(chain, case.text, rtol=1e-6).value)
    sound = apart(_storm, index, path, True, limit=STORM_LIMIT)
    others = [apart(_storm, index, path, False, limit=PLAIN_LIMIT)]
    others += [
        apart(_plain, index, path, x, limit=PLAIN_LIMIT)
        for x in (peers.scipy_solver, peers.pyamg_solver)
    ]
    if isinstance(sound, str) and not sound.startswith("over"):
        raise RuntimeError(f"Storm failed on {case.name}: {sound}")
    ratio = (STORM_LIMIT if isinstance(sound, str) else sound[0]) / ours[0]
    cells = [_cell(x, truth) for x in (ours, sound, *others)]
    return ratio, [
        str(index + 1),
        case.name,
        f"{chain.n_states:,}",
        *cells[:2],
        f"{ratio:.3g}",
        *cells[2:],
    ]


def table():
    yield (
        "#",
        "Case",
        "States",
        "sparsezv",
        "Storm, sound",
        "Ratio",
        "Storm, plain",
        "SciPy",
        "pyamg",
    )
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        for index, case in enumerate(SUITE):
            if case.path and not case.path.exists():
                yield (
                    str(index + 1),
                    case.name,
                    f"left out: {case.path.name} is not in SPARSEZV_SHARED",
                )
                continue
            ratios[case.text, index], row = _row(index, case, Path(folder, "model.umb"))
            yield row
    untimed = [x for (text, _), x in ratios.items() if "<=" not in text]
    means = (statistics.geometric_mean(x) for x in (ratios.values(), untimed))
    yield "Geometric mean of the ratios: {:.3g}; of the untimed cases: {:.3g}.".format(*means)
