import tempfile

from bench.side_by_side import plants

from . import Benchmark, sizes


class Plant(Benchmark):
    """Whole commands on data/water_works.toml."""

    param_names, params = (
        ("command",),
        sizes(*sorted(plants.COMMANDS, key=lambda x: "one" not in x)),
    )

    def track_time(self, command):
        return min(
            plants.run(plants.OWN, plants.COMMANDS[command])[0] for _ in range(sizes(1, 2)[-1])
        )

    track_time.unit = "seconds"


class LargePlant(Benchmark):
    param_names, params = ("units",), sizes(40, 100, 200)

    def track_time(self, units):
        with tempfile.TemporaryDirectory() as folder:
            return plants.run(plants.generated(folder, units), f"solve {plants.FIGURES} 1e-2")[0]

    track_time.unit = "seconds"
