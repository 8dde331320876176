"""``python -m bench [TABLE]...`` prints the tables of the manual. Keep the machine idle."""

import argparse

from .side_by_side import (
    building,
    continuous,
    files,
    methods,
    papers,
    plants,
    sampling,
    scale,
    startup,
    suite,
    sweeps,
    trees,
    unbuilt,
)

TABLES = {
    "suite": suite.table,
    "second-suite": suite.second_table,
    "horizons": suite.horizons,
    "startup": startup.table,
    "methods": methods.table,
    "sampling": sampling.table,
    "variances": sampling.variances,
    "building": building.table,
    "scale": scale.table,
    "huge": unbuilt.huge,
    "coverage": unbuilt.coverage,
    "public-coverage": unbuilt.public_coverage,
    "network-coverage": unbuilt.network_coverage,
    "sweep": sweeps.table,
    "plants": plants.table,
    "trees": trees.table,
    "files": files.table,
    "papers": papers.table,
    "bias": continuous.bias,
    "diffusion-coverage": continuous.coverage,
    "walks": continuous.speed,
    "exit": continuous.rare_exit,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; all by default"
    )
    names = parser.parse_args().tables or TABLES
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}")
    for name in names:
        print(f"\n## {name}\n")
        for i, row in enumerate(TABLES[name]()):
            print(f"\n{row}" if isinstance(row, str) else f"| {' | '.join(row)} |", flush=True)
            if i == 0:
                print("|" + " --- |" * len(row))


if __name__ == "__main__":
    main()
