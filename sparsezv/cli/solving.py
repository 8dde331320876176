"""The work of the commands that do not sample: solve, info and convert."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from sparsezv import measures
from sparsezv.errors import InputError, SolveError
from sparsezv.exact.curves import at_time
from sparsezv.exact.solution import Solution
from sparsezv.io import formats, results
from sparsezv.properties import Property
from sparsezv.routes.build import Build, chain_if_small
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import time_limit
from sparsezv.studies.answers import Answers, heading, identity

from . import terminal
from .findings import Findings
from .inputs import Inputs
from .kinds import is_tree

if TYPE_CHECKING:
    from sparsezv.studies.safety import Safety


def solve(
    inputs: Inputs,
    export: Path | None,
    dependability: bool,
    down: str | None,
    sensitivity: bool,
    cut_sets: int | None,
    importance: bool,
    sequences: int | None,
    json: bool,
    plot: Path | None,
    **solving: Any,
) -> None:
    inputs.require_spared(export)
    inputs = replace(inputs, keeps_refused=True)
    options = Options.of(all_states=bool(export), **solving)
    safeties: list[tuple[Property, Safety]] = []
    answers, problems = Answers(), list[str]()
    findings = Findings(
        sensitivity, cut_sets, importance, sequences, down, options.but(all_states=False)
    )
    if down is not None and not (dependability or importance or sequences or inputs.texts):
        raise InputError("--down serves --dependability, --importance and --sequences")
    for each in [inputs] if export else inputs.each():
        with time_limit(options.timeout):
            model, known = each.model, len(answers.rows)
            questions = each.questions(dependability, down, {} if importance or sequences else None)
        if plot and not (sensitivity or any(times for _, times in questions)):
            raise InputError("--plot needs --times or --sensitivity; for a range, use sweep")
        study = answers.add_all(model, questions, options)
        try:
            if safety := each.safety(options.rtol, options.timeout):
                first = cast(Property, questions[0][0])
                safeties.append((replace(first, name="safety"), safety))
        except SolveError as error:
            problems.append(f"safety: {error}")
        solved = [x for x in answers.rows[known:] if isinstance(x.outcome, Solution)]
        findings.add(study, solved, each.times, each.point)
    if json:
        bands = [identity(asked) | found._facts() for asked, found in safeties]
        terminal.show_json(
            {"results": answers.json()} | findings.json() | ({"safety": bands} if bands else {})
        )
    else:
        terminal.show(
            *[answers.table()] * bool(answers.rows),
            *(replace(found._table(), title=heading(x)) for x, found in safeties),
            *findings.tables(),
        )
    values = [
        (heading(x.asked, x.time), x.outcome)
        for x in answers.rows
        if isinstance(x.outcome, Solution)
    ]
    if export and values:
        try:
            with time_limit(options.timeout):
                results.write(
                    study.route(Build).whole_chain(measures.LongRun(), options), values, export
                )
        except SolveError as error:
            problems.append(f"--export {export}: {error}")
    slopes = {x.title: x.result for x in findings.found if x.key == "sensitivities"}
    terminal.draw({x.title: x for x in answers.curves} | slopes, plot)
    errors = answers.errors() + problems + findings.errors
    for message in errors:
        terminal.say(f"error: {message}")
    if errors:
        raise click.exceptions.Exit(2)


def info(inputs: Inputs, states: Sequence[int], json: bool, **solving: Any) -> None:
    options = Options.of(**solving)
    with time_limit(options.timeout):
        if inputs.texts or inputs.props or inputs.names:
            _show_routes(inputs, options, json)
        else:
            _describe(inputs, states, json)


def _show_routes(inputs: Inputs, options: Options, json: bool) -> None:
    from sparsezv.studies.figures import measures_of

    study, plans = Study(inputs.model), []
    for asked, times in inputs.questions(False, None):
        time = max(times, default=None)
        if isinstance(asked, Property):
            parts = {"": asked if time is None else at_time(asked, time)}
        else:
            parts = {x: Property("", y) for x, y in measures_of(inputs.model, asked).items()}
        plans += [(asked, time, part, study.plan(x, options)) for part, x in parts.items()]
    if json:
        results = [
            identity(asked, time)
            | ({"part": part} if part else {})
            | {"routes": [dict(zip(plan.header, row, strict=True)) for row in plan.rows]}
            for asked, time, part, plan in plans
        ]
        terminal.show_json({"results": results})
    else:
        titles = (heading(asked, time) + (part and f": {part}") for asked, time, part, _ in plans)
        terminal.show(*(replace(x[-1], title=y) for x, y in zip(plans, titles, strict=True)))


def _describe(inputs: Inputs, states: Sequence[int], json: bool) -> None:
    model = inputs.chain if states else chain_if_small(inputs.model) or inputs.model
    own = inputs.model._facts() if is_tree(inputs.model) else {}
    facts = own | model._facts()
    moves = {x: inputs.chain._moves(x) for x in states}
    if json:
        shown = {
            "transitions_from": {
                str(x): {"state": y.title, "moves": y.rows} for x, y in moves.items()
            }
        }
        terminal.show_json(facts | (shown if states else {}))
    else:
        terminal.show(Table.of_facts(facts) if own else model._table(), *moves.values())


def convert(inputs: Inputs, target: Path) -> None:
    formats.writer_of(target)
    formats.save(inputs.chain, target)
