"""The work of the commands that sample: check, simulate and compare."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from sparsezv.errors import (
    InputError,
    SamplerError,
    SparseZVWarning,
    located,
    unknown,
)
from sparsezv.exact.curves import at_time
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.routes.build import chain_if_small
from sparsezv.runtime.display import Table, cell
from sparsezv.sampling import adaptive
from sparsezv.sampling.diagnostics import ranking
from sparsezv.sampling.estimators import name_of
from sparsezv.sampling.points import SAMPLINGS
from sparsezv.sampling.proposals import Approximate, Crude, LikelyPart, Proposal, ZeroVariance
from sparsezv.sampling.results import Estimate, Moments, side_by_side
from sparsezv.sampling.sampler import Sampler
from sparsezv.statespace.goal import NeedsChainError
from sparsezv.studies.answers import Asked, each_or_none, heading, identity

from . import terminal
from .cluster import client_at
from .inputs import Inputs
from .kinds import is_system

_LEARNT: dict[str, Any] = {
    "adaptive-monte-carlo": adaptive.monte_carlo,
    "stochastic-approximation": adaptive.stochastic_approximation,
    "cross-entropy": adaptive.cross_entropy,
}
_DEFAULTS: dict[type, str] = {Crude: "crude", LikelyPart: "likely-part", Approximate: "guess"}
_NAMES = ["likely-part", *ranking.STANDARD, *_LEARNT]


def _proposal(inputs: Inputs, asked: Asked, name: str, seed: int) -> Proposal:
    spelt = {x.replace("-", ""): x for x in _NAMES}.get(
        name.lower().replace("-", "").replace("_", "")
    )
    if spelt is None:
        raise unknown("proposal", name, _NAMES)
    if spelt == "likely-part":
        return LikelyPart()
    if spelt in _LEARNT:
        if not isinstance(asked, Property):
            raise InputError(f"the proposal {spelt} is for a property, and not for a figure")
        learnt: adaptive.Learned = _LEARNT[spelt](inputs.chain, asked, rng=[seed, 1])
        return learnt.proposal
    return ranking.STANDARD[spelt]


def _questions(given: Inputs) -> Iterator[tuple[Inputs, Property, float | None]]:
    for inputs in given.each():
        yield from ((inputs, *question) for question in _questions_at(inputs))


def _questions_at(inputs: Inputs) -> Iterator[tuple[Property, float | None]]:
    varied = inputs.varied(every := inputs.properties())
    for asked in every:
        if (
            asked.name == "unavailability"
            and is_system(inputs.model)
            and not (inputs.model.renews or inputs.props)
        ):
            terminal.say("unavailability is left out: some units are never repaired; use solve")
            continue
        _require_value(asked)
        if asked in varied:
            yield from ((at_time(asked, time), time) for time in inputs.times)
        else:
            yield asked, None


def _with_figures(given: Inputs) -> Iterator[tuple[Inputs, Asked, float | None]]:
    from sparsezv.studies.figures import NAMES, spelt

    for inputs in given.each():
        if not any(spelt(x) in NAMES and x not in inputs._every_usual for x in inputs.texts):
            yield from ((inputs, *question) for question in _questions_at(inputs))
            continue
        for asked, times in inputs.questions(False, None):
            if not isinstance(asked, Property):
                yield inputs, asked, None
                continue
            _require_value(asked)
            for time in each_or_none(times):
                yield inputs, asked if time is None else at_time(asked, time), time


def _require_value(asked: Property) -> None:
    if asked.threshold:
        raise InputError(
            f"{heading(asked)}: a threshold is decided by solve; ask for the value with =?"
        )


def _figures(found: Moments | Estimate) -> dict[str, Any]:
    names = ["mean", "variance", "relative_std", "steps", "log_mean"]
    if isinstance(found, Moments):
        return {name: getattr(found, name) for name in names}
    names += ["stderr", "rel_error", "n", "hits", "seconds"]
    return {name: getattr(found, name) for name in names} | {
        "interval": found.interval(),
        "warnings": found.warnings,
    }


def check(
    given: Inputs, named: Sequence[str], paths: int, estimator: str, sampling: str, seed: int,
    scheduler: str | None, json: bool, plot: Path | None, **running: Any,
) -> None:  # fmt: skip
    usual = ["crude", "zero-variance"] if estimator in ("auto", "filtered") else ["crude"]
    tables, results, drawn = [], [], {}
    with client_at(scheduler) as client:
        for inputs, asked, time in _questions(given):
            checks = {}
            for name in named or usual:
                with located(heading(asked)):
                    proposal = _proposal(inputs, asked, name, seed)
                    model = inputs.model if isinstance(proposal, LikelyPart) else inputs.chain
                    sampler = Sampler(
                        model, asked, proposal, estimator=estimator, sampling=sampling
                    )
                checks[name] = drawn[f"{heading(asked, time)}: {name}"] = found = sampler.check(
                    paths, rng=seed, client=client, **running
                )
                fields: dict[str, Any] = {
                    "proposal": name,
                    "estimator": name_of(sampler.estimator),
                    "verdict": found.verdict,
                    "reason": found.reason,
                    "paths_needed": found.paths_needed,
                }
                if json:  # an interval takes long to import
                    fields["exact"] = _figures(found.exact)
                    fields["simulated"] = _figures(found.simulated)
                results.append(identity(asked, time) | fields)
            tables.append(
                replace(side_by_side(checks), title=f"{heading(asked, time)} (seed {seed})")
            )
    terminal.show_json({"seed": seed, "results": results}) if json else terminal.show(*tables)
    terminal.draw(drawn, plot)
    if any(result["verdict"] == "disagrees" for result in results):
        raise click.exceptions.Exit(1)


def simulate(
    given: Inputs, named: str | None, paths: int | None, estimator: str, sampling: str, seed: int,
    scheduler: str | None, json: bool, plot: Path | None, max_states: int | None, guess: str | None,
    **running: Any,
) -> None:  # fmt: skip
    rows, results, drawn, notes = [], [], {}, [f"Seed {seed}."]
    with client_at(scheduler) as client:
        for inputs, asked, time in _with_figures(given):
            with located(heading(asked)):
                proposal = None if named is None else _proposal(inputs, asked, named, seed)
                proposal = _amended(proposal, max_states, guess)
                sampler = _sampler(inputs, asked, proposal, estimator=estimator, sampling=sampling)
            with warnings.catch_warnings():  # these are shown below
                warnings.filterwarnings("ignore", ".*the interval may be wrong", SparseZVWarning)
                found = sampler.run(paths, rng=seed, client=client, **running)
            drawn[heading(asked, time)] = found
            name = named or _DEFAULTS[type(sampler._proposal)]
            rows.append([heading(asked, time), *_texts(found), found.n, cell(found.steps, 4), name])
            design = {"proposal": name, "estimator": name_of(sampler.estimator)}
            results.append(identity(asked, time) | design | _figures(found))
            for reason in *found.warnings, *_remark(found, sampler):
                notes.append(
                    f"Warning: {heading(asked, time)}: {reason}; try more, or another --proposal."
                )
    header = ["property", "mean", "stderr", "95% interval", "paths", "steps", "proposal"]
    table = Table(header, rows, notes)
    terminal.show_json({"seed": seed, "results": results}) if json else terminal.show(table)
    terminal.draw(drawn, plot)


def rank_units(
    given: Inputs, down: str | None, seed: int, json: bool, named: str | None, estimator: str,
    sampling: str, **options: Any,
) -> None:  # fmt: skip
    from sparsezv.studies.simulated_importance import simulated_importance

    limits = {x: options.pop(x) for x in ("paths", "seconds", "threads", "max_steps")}
    unused = {f"--{x.replace('_', '-')}": y is not None for x, y in options.items()} | {
        "property": given.texts or given.props or given.names,
        "--proposal": named,
        "--estimator": estimator != "auto",
        "--sampling": sampling != SAMPLINGS[0],
    }
    for name in filter(unused.get, unused):
        raise InputError(f"simulate --importance takes no {name}")
    tables, rows = [], []
    for inputs in given.each():
        point = {"constants": dict(inputs.point)} if inputs.point else {}
        words = "".join(f"{name}={value}, " for name, value in inputs.point.items())
        for time in each_or_none(inputs.times):
            found = simulated_importance(inputs.model, time, down=down, rng=seed, **limits)
            table, place = found._table(), {"time": found.time, "n": found.paths} | point
            tables.append(replace(table, title=f"{table.title} ({words}seed {seed})"))
            rows += [row.fields() | place for row in found.rows]
    terminal.show_json({"seed": seed, "importance": rows}) if json else terminal.show(*tables)


def _texts(found: Estimate) -> tuple[str, str, str]:
    """A probability near 1, such as an availability, gets the digits that tell it from 1."""
    mean, stderr, interval = found._texts()
    if not 0 < abs(1 - found.mean) < 1e-3:
        return mean, stderr, interval
    digits = min(4 - math.floor(math.log10(abs(1 - found.mean))), 16)
    low, high = (cell(x, digits) for x in found.interval())
    return cell(found.mean, digits), stderr, f"{low} to {high}"


def _amended(
    proposal: Proposal | None, max_states: int | None, guess: str | None
) -> Proposal | None:
    if guess is not None and (proposal or max_states):
        raise InputError("--guess takes the place of --proposal and --max-states")
    if max_states is not None and not isinstance(proposal, LikelyPart | None):
        raise InputError("--max-states is for the proposal likely-part")
    if guess is not None:
        return Approximate(guess)
    return proposal if max_states is None else LikelyPart(max_states=max_states)


def _remark(found: Estimate, sampler: Sampler) -> list[str]:
    ideal = isinstance(sampler._proposal, ZeroVariance)
    alike = found.hits and found.steps and found.relative_std < 1e-14 and not ideal
    return ["all paths earned the same, so a rare other outcome would not show"] * bool(alike)


def _sampler(inputs: Inputs, asked: Asked, proposal: Proposal | None, **design: Any) -> Sampler:
    """Unbuilt where the proposal needs that, or the model is of components or too large. With no
    proposal, unbuilt unless only the chain will do."""
    if not isinstance(asked, Property):
        from sparsezv.studies.simulated import sampler_of

        return sampler_of(inputs.model, asked, proposal, **design)
    if isinstance(asked.measure, Formula):  # a bound on a reward, or one that is refused
        return Sampler(inputs.chain, asked, proposal, **design)
    if isinstance(model := inputs.model, Unbuilt):
        needed = (
            isinstance(proposal, LikelyPart | Approximate) or design["estimator"] == "splitting"
        )
        plain = design == {"estimator": "auto", "sampling": SAMPLINGS[0]}
        try:
            if (
                needed
                or (plain and (not proposal or is_system(model)))
                or not chain_if_small(model)
            ):
                return Sampler(model, asked, proposal, **design)
        except (NeedsChainError, SamplerError):
            if needed or not chain_if_small(model):
                raise
        model = inputs.chain
    return Sampler(model, asked, proposal, **design)


def compare(
    given: Inputs, named: Sequence[str], asked_for: Sequence[str], seed: int, json: bool,
    plot: Path | None,
) -> None:  # fmt: skip
    results, skipped, drawn = [], [], {}
    for inputs, asked, time in _questions(given):
        with located(heading(asked)):
            proposals = {name: _proposal(inputs, asked, name, seed) for name in named}
            drawn[heading(asked, time)] = found = ranking.compare(
                inputs.chain, asked, proposals or None, estimators=asked_for
            )
        for row in found.rows:
            fields = {
                "estimator": row.estimator,
                "work": row.moments.work,
                "paths_for_1_percent": row.paths,
                "spectral_radius": row.radius,
            }
            results.append(
                identity(asked, time) | {"proposal": row.name} | _figures(row.moments) | fields
            )
        skipped += [
            identity(asked, time) | {"proposal": name, "reason": why}
            for name, why in found.skipped.items()
        ]
    tables = (replace(found._table(), title=title) for title, found in drawn.items())
    terminal.show_json({"results": results, "skipped": skipped}) if json else terminal.show(*tables)
    terminal.draw(drawn, plot)
