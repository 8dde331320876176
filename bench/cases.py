"""The speed suites. Most cases are public models, which are read from the shared folder."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import sparsezv as zv

from . import gallery

SHARED = Path(os.environ.get("SPARSEZV_SHARED", Path(__file__).parent.parent.parent / "shared"))


class Case(NamedTuple):
    name: str
    text: str
    source: Path | str  # a public file, or a model in the PRISM language
    constants: dict
    make: Callable[[], zv.Chain] | None = None  # the same chain, from a matrix

    @property
    def is_at_hand(self):
        return isinstance(self.source, str) or self.source.exists()

    @property
    def prism(self):
        return self.source if isinstance(self.source, str) else self.source.read_text()

    def build(self):
        return self.make() if self.make else zv.load(self.source, constants=self.constants)


def _public(model, **constants):
    return SHARED / "qvbs" / f"{model}.prism", constants


def _queues(*options):
    return gallery.queues_in_prism(*options), {}, partial(gallery.queues, *options)


_REPAIR = gallery.priority_repair_in_prism(6, 9), {}, partial(gallery.priority_repair, 6, 9)
_OVERFLOW = 'P=? [ !"empty" U "full" ]'
SUITE = [
    Case("priority repair (6, 9), mean time", 'T=? [ F "down" ]', *_REPAIR),
    Case("priority repair (6, 9), long run", 'S=? [ "down" ]', *_REPAIR),
    Case("priority repair (6, 9), t = 100", 'P=? [ F<=100 "down" ]', *_REPAIR),
    Case("two queues, 1000", _OVERFLOW, *_queues(2, 1000, 0.3, 0.35)),
    Case("three queues, 150", _OVERFLOW, *_queues(3, 150, 0.19, 0.27)),
    Case("cluster 128, premium_steady", 'S=? [ "premium" ]', *_public("cluster", N=128)),
    Case("cluster 128, qos1", 'P=? [ F<=2000 !"minimum" ]', *_public("cluster", N=128)),
    Case("kanban 4, throughput", 'R{"throughput"}=? [ S ]', *_public("kanban", t=4)),
    Case("tandem 255, customers", 'R{"customers"}=? [ S ]', *_public("tandem", c=255)),
    Case("nand 40 2, reliable", "P=? [ F s=4 & z/N<0.1 ]", *_public("nand", N=40, K=2)),
]
SECOND_SUITE = [
    Case(
        "mapk_cascade 4, activated_time", 'R{"time"}=? [ F kpp=4 ]', *_public("mapk_cascade", N=4)
    ),
    Case("mapk_cascade 4, reactions", 'R{"reactions"}=? [ C<=30 ]', *_public("mapk_cascade", N=4)),
    Case("cluster 64, below_min", 'R{"time_not_min"}=? [ C<=2000 ]', *_public("cluster", N=64)),
    Case("embedded 8, danger_T", 'R{"danger"}=? [ C<=2592000 ]', *_public("embedded", MAX_COUNT=8)),
    Case("embedded 500, up_time", 'R{"up"}=? [ F "down" ]', *_public("embedded", MAX_COUNT=500)),
    Case("tandem 31, network", "P=? [ F<=1000 sc=c & sm=c & ph=2 ]", *_public("tandem", c=31)),
    Case("kanban 4, tokens at 100", 'R{"tokens_cell1"}=? [ I=100 ]', *_public("kanban", t=4)),
    Case("herman 13, steps", 'R=? [ F "stable" ]', *_public("herman.13")),
    Case("nand 60 1, reliable", "P=? [ F s=4 & z/N<0.1 ]", *_public("nand", N=60, K=1)),
    Case("brp 4096 20, p1", "P=? [ F s=5 ]", *_public("brp", N=4096, MAX=20)),
]
