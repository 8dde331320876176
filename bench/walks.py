"""Samplers of continuous models, whose steps per second are measured."""

from scipy import stats

import sparsezv as zv

from . import gallery


def samplers():
    weibull, reach = stats.weibull_min, 'P=? [ F<=50 "down" ]'
    pair = gallery.standby_pair(weibull(2, scale=3), stats.lognorm(0.3))
    shop = gallery.repair_shop(6, weibull(1.5, scale=10), stats.gamma(2, scale=0.4))
    markov = gallery.repair_shop(4, stats.expon(scale=10), stats.expon())
    hurried = {f"machine {k}": weibull(1.5, scale=9) for k in range(6)}
    queue = zv.queues.Queue(interarrival=stats.gamma(2), service=weibull(1.5, scale=1.5))
    reverting = zv.diffusions.Diffusion("-2 * x", 1, box=(-1, 1), start=0, running=1)
    return {
        "Standby pair, mean time": pair.sampler('T=? [ F "down" ]'),
        "Standby pair, weighted": pair.sampler(reach, laws={"failure": weibull(2, scale=2.8)}),
        "Four exponential machines": markov.sampler(reach),
        "Six Weibull machines": shop.sampler(reach),
        "Six Weibull machines, weighted": shop.sampler(reach, laws=hurried),
        "Queue, waiting tail": queue.waiting_tail(30),
        "Ornstein-Uhlenbeck, exit time": zv.diffusions.sampler(reverting, step=0.04),
    }
