"""The speed suite. Five of its cases are public models, which are read from the shared folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import sparsezv as zv

from . import gallery

SHARED = Path(os.environ.get("SPARSEZV_SHARED", Path(__file__).parent.parent.parent / "shared"))


class Case(NamedTuple):
    name: str
    text: str
    source: Callable[[], zv.Chain] | tuple[str, dict]  # or a public model and its constants

    @property
    def path(self):
        return None if callable(self.source) else SHARED / "qvbs" / f"{self.source[0]}.prism"

    def build(self):
        return zv.load(self.path, constants=self.source[1]) if self.path else self.source()


def _public(model, **constants):
    return model, constants


def _repair():
    return gallery.priority_repair(6, 9)


_OVERFLOW = 'P=? [ !"empty" U "full" ]'
SUITE = [
    Case("priority repair (6, 9), mean time", 'T=? [ F "down" ]', _repair),
    Case("priority repair (6, 9), long run", 'S=? [ "down" ]', _repair),
    Case("priority repair (6, 9), t = 100", 'P=? [ F<=100 "down" ]', _repair),
    Case("two queues, 1000", _OVERFLOW, lambda: gallery.two_queues(1000)),
    Case("three queues, 150", _OVERFLOW, lambda: gallery.three_queues(150)),
    Case("cluster 128, premium_steady", 'S=? [ "premium" ]', _public("cluster", N=128)),
    Case("cluster 128, qos1", 'P=? [ F<=2000 !"minimum" ]', _public("cluster", N=128)),
    Case("kanban 4, throughput", 'R{"throughput"}=? [ S ]', _public("kanban", t=4)),
    Case("tandem 255, customers", 'R{"customers"}=? [ S ]', _public("tandem", c=255)),
    Case("nand 40 2, reliable", "P=? [ F s=4 & z/N<0.1 ]", _public("nand", N=40, K=2)),
]
