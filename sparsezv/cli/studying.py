"""The work of the commands that study a model as a whole: sweep, uncertainty and report."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from sparsezv.errors import InputError, located, unknown
from sparsezv.io.files import read_bytes
from sparsezv.routes.options import Options
from sparsezv.runtime.progress import time_limit
from sparsezv.studies import sweeps, uncertain
from sparsezv.studies.answers import Answer, each_or_none, heading
from sparsezv.studies.sweeps import Job, Point, Running, Sweep

from . import terminal
from .cluster import client_at
from .inputs import Inputs, number_of, pair_of

_DISTRIBUTIONS: dict[str, Callable[[float, float], uncertain.Distribution]] = {
    "lognormal": uncertain.LogNormal,
    "uniform": uncertain.Uniform,
    "gamma": uncertain.Gamma,
}
_FORMS = "lognormal(MEDIAN,ERROR_FACTOR), uniform(LOW,HIGH) or gamma(SHAPE,SCALE)"


def sweep(
    inputs: Inputs,
    dependability: bool,
    down: str | None,
    csv: Path | None,
    json: bool,
    plot: Path | None,
    scheduler: str | None,
    **given: Any,
) -> None:
    inputs.require_spared(csv)
    if not (points := [x.point for x in inputs.each()])[0]:
        raise InputError("give a range to sweep, such as --const rate=0.001:0.001:0.01")
    jobs = _jobs(inputs, points[0], dependability, down)
    with client_at(scheduler) as client:
        found = sweeps.swept(jobs, points, _running(client, **given))
    terminal.show_json({"results": _rows(found)}) if json else terminal.show(found._table())
    _finish(found, found, csv, plot)


def uncertainty(
    inputs: Inputs,
    dependability: bool,
    down: str | None,
    laws: Sequence[str],
    draws: int,
    quantiles: str,
    seed: int,
    csv: Path | None,
    json: bool,
    plot: Path | None,
    scheduler: str | None,
    **given: Any,
) -> None:
    inputs.require_spared(csv)
    constants = {
        name: _distribution(name, text) for name, text in (pair_of(x, "--uncertain") for x in laws)
    }
    with located("--quantiles"):
        levels = [number_of(x) for x in re.split(r"[,\s]+", quantiles.strip(", "))]
    jobs = _jobs(inputs, constants, dependability, down)
    with client_at(scheduler) as client:
        found = uncertain.drawn(jobs, constants, draws, levels, seed, _running(client, **given))
    arrays = {"quantiles": found.quantiles, "lower": found.lower, "upper": found.upper}
    results = [
        {"measure": name, "mean": mean, "stderr": found.stderr[name], "levels": levels}
        | {key: x[name].tolist() for key, x in arrays.items()}
        for name, mean in found.mean.items()
    ]
    table = replace(table := found._table(), notes=[*table.notes, f"Seed {seed}."])
    terminal.show_json({"seed": seed, "results": results}) if json else terminal.show(table)
    _finish(found, found.samples, csv, plot)


def _distribution(name: str, text: str) -> uncertain.Distribution:
    with located(f"--uncertain {name}"):
        if not (found := re.fullmatch(r"([\w -]+)\((.*),(.*)\)", text)):
            raise InputError(f"expected {_FORMS}, not {text!r}")
        if (word := re.sub(r"[\s_-]", "", found[1].lower())) not in _DISTRIBUTIONS:
            raise unknown("distribution", found[1], _DISTRIBUTIONS)
        return _DISTRIBUTIONS[word](number_of(found[2].strip()), number_of(found[3].strip()))


def _running(client: Any, threads: int | None, **options: Any) -> Running:
    return Running(Options.of(**options), threads, client)


def _jobs(
    inputs: Inputs, varied: Iterable[str], dependability: bool, down: str | None
) -> Callable[[Point], Job]:
    files = [read_bytes(x).decode(errors="replace") for x in (inputs.path, inputs.props) if x]
    sweeps.require_used(list(varied), " ".join([*files, *inputs.texts, *inputs.labels]))

    def job(point: Point) -> Job:
        each = replace(inputs, point=point, overrides=True)
        asked = [
            Answer(x, time)
            for x, times in each.questions(dependability, down)
            for time in each_or_none(times)
        ]
        return Job(each.model, {heading(x.asked, x.time, {}): x.at_its_time() for x in asked})

    return job


def _rows(found: Sweep) -> list[dict[str, Any]]:
    arrays = {"value": found.values, "lower": found.lower, "upper": found.upper}
    return [
        {"measure": name, "constants": dict(zip(found.constants, point, strict=True))}
        | {key: float(x[name][i]) for key, x in arrays.items()}
        for i, point in enumerate(zip(*(x.tolist() for x in found.constants.values()), strict=True))
        for name in found.values
    ]


def _finish(result: Any, found: Sweep, csv: Path | None, plot: Path | None) -> None:
    if csv:
        found.to_csv(csv)
    terminal.draw({"": result}, plot)
    for message in found.errors:
        terminal.say(f"error: {message}")
    if found.errors:
        raise click.exceptions.Exit(2)


def report(
    inputs: Inputs, output: Path, command: str, down: str | None, seed: int, **solving: Any
) -> None:
    from sparsezv.display.report import Brief, checked_path, write

    inputs.require_spared(checked_path(output))
    options = Options.of(**solving)
    with time_limit(options.timeout):
        model, asked = inputs.model, inputs.questions(False, down) if inputs.is_specific else None
    files = [x for x in (inputs.path, inputs.props) if x]
    title = inputs.path.name
    write(Brief(model, asked, inputs.times, down, options, seed, title, command, files), output)
