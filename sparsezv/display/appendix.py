"""The appendix of a report: the standard proposals by their exact variance, and a checked run."""

from dataclasses import replace
from textwrap import shorten

import numpy as np

from sparsezv.chain import Chain
from sparsezv.properties import Property
from sparsezv.sampling.diagnostics import ranking
from sparsezv.sampling.sampler import Sampler

from . import page, plots

_CHECK_STEPS = 5e7


def samplers(chain: Chain, asked: Property, seed: int) -> str:
    ranked = ranking.compare(chain, asked)
    usable = [
        row
        for row in ranked.rows
        if row.name != "zero-variance" and row.paths < 1e7 and row.moments.relative_std > 1e-6
    ]
    best = (usable or ranked.rows)[0]
    n = int(np.clip(_CHECK_STEPS / max(best.moments.steps, 1), 100, 10**6))
    checked = Sampler(chain, asked, ranking.STANDARD[best.name]).check(n, rng=seed)
    results = {"all proposals": ranked, f"a run of {best.name}": checked}
    pictures = (
        page.image(plots.rendered(plots.plot({x: y}), "svg"), x, "plot") for x, y in results.items()
    )
    tables = (
        page.table(replace(x, notes=[shorten(note, 200) for note in x.notes]), "fine")
        for x in (ranked._table(), checked._table())
    )
    return f'<div class="plots">{"".join(pictures)}</div>{"".join(tables)}'
