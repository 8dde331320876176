from bench.side_by_side.startup import COMMANDS, Fresh

from . import Benchmark, sizes


class Commands(Benchmark):
    """Each starts with an empty cache of kernels."""

    param_names, params = ("command",), sizes(*sorted(COMMANDS, key=lambda x: "check" not in x))

    def track_first_run(self, command):
        return Fresh().command(command)

    def track_later_run(self, command):
        (fresh := Fresh()).command(command)
        return min(fresh.command(command) for _ in range(sizes(1, 5)[-1]))

    track_first_run.unit = track_later_run.unit = "seconds"
