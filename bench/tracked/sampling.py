from scipy import stats

import sparsezv as zv
from bench import gallery
from bench.side_by_side.sampling import steps_per_second, weighted_sampler
from bench.side_by_side.scale import racks

from . import Benchmark, sizes


class Walks(Benchmark):
    param_names = "states", "threads"
    params = sizes(1000, 10**6), [1, 2]

    def track_step(self, states, threads):
        return 1 / steps_per_second(
            weighted_sampler(states)[1], sizes(2000, 50_000)[-1], threads=threads
        )

    track_step.unit = "seconds"


class ExactVariance(Benchmark):
    param_names, params = ("types",), sizes(3, 6)

    def setup(self, types):
        self.chain = gallery.priority_repair(types, 9)
        self.time_moments(types)

    def time_moments(self, types):
        zv.Sampler(self.chain, 'P=? [ X (!"new" U "down") ]', zv.proposals.Sweeps()).moments()


def _diffusion():
    diffusion, _ = gallery.corner_exit()
    return zv.diffusions.sampler(diffusion, zv.diffusions.solve(diffusion, 81), step=0.02)


def _queue():
    queue = zv.queues.Queue(interarrival=stats.expon(scale=2), service=stats.expon())
    return queue.waiting_tail(50)


def _weibull_pair():
    pair = gallery.standby_pair(stats.weibull_min(2, scale=3), stats.lognorm(0.3))
    return pair.sampler('T=? [ F "down" ]')


OTHERS = {
    "unbuilt": lambda: zv.Sampler(racks([6] * 30), 'S=? [ "down" ]'),
    "diffusion": _diffusion,
    "queue": _queue,
    "gsmp": _weibull_pair,
}


class OtherModels(Benchmark):
    param_names, params = ("model",), list(OTHERS)

    def track_step(self, model):
        return 1 / steps_per_second(OTHERS[model](), sizes(500, 20_000)[-1])

    track_step.unit = "seconds"
