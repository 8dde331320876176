"""The work of the commands that do not sample: solve, info and convert."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sparsezv.chain import Chain
from sparsezv.errors import InputError, SolveError, SparseZVError
from sparsezv.exact.solution import Solution
from sparsezv.io import formats, results
from sparsezv.measures import is_timed
from sparsezv.properties import Property
from sparsezv.properties.formulas import Formula
from sparsezv.runtime.display import Table
from sparsezv.unbuilt.model import Unbuilt

from . import terminal, trees
from .answers import Answers, heading, identity
from .inputs import Inputs
from .kinds import is_system, is_tree

if TYPE_CHECKING:
    from sparsezv.models.components.proof_tests import Safety
    from sparsezv.models.components.system import Sensitivities, System


def solve(
    inputs: Inputs,
    export: Path | None,
    sensitivity: bool,
    cut_sets: int | None,
    importance: bool,
    json: bool,
    plot: Path | None,
    **solving: Any,
) -> None:
    inputs.require_spared(export)
    safeties: list[tuple[Property, Safety]] = []
    slopes: dict[Property, Sensitivities] = {}
    answers, problems = Answers(), list[str]()
    weak = trees.WeakPoints(cut_sets, importance, solving["timeout"])
    for each in [inputs] if export else inputs.each():
        model, every = each.chain if export else each.model, each.properties()
        varied = each.varied(every)
        if sensitivity and not is_system(each.model):
            raise InputError(
                "--sensitivity needs a component model, without --initial or a --label by numbers; "
                "for any chain, sparsezv.gradient gives all derivatives"
            )
        weak.require_tree(each.model)
        if plot and not (varied or sensitivity):
            raise InputError("--plot needs --times or --sensitivity")
        for asked in every:
            times = each.times * (asked in varied)
            answers.add(model, asked, times, all_states=bool(export), **solving)
        try:
            if safety := each.safety(solving["rtol"], solving["timeout"]):
                safeties.append((replace(every[0], name="safety"), safety))
        except SolveError as error:
            problems.append(f"safety: {error}")
        if sensitivity and is_system(each.model):
            slopes |= _slopes(each.model, [x for x in every if x not in varied], problems)
        weak.add(each.model, each.times, each.point)
    errors = answers.errors() + problems + weak.errors
    if json:
        rows = [
            identity(asked) | row._asdict() for asked, found in slopes.items() for row in found.rows
        ]
        bands = [identity(asked) | found._facts() for asked, found in safeties]
        terminal.show_json(
            {"results": answers.json()}
            | ({"sensitivities": rows} if sensitivity else {})
            | weak.json()
            | ({"safety": bands} if bands else {})
        )
    else:
        terminal.show(
            answers.table(),
            *(replace(found._table(), title=heading(x)) for x, found in safeties),
            *(replace(found._table(), title=heading(x)) for x, found in slopes.items()),
            *(found.table() for found in weak.found),
        )
    solved = [
        (heading(x.asked, x.time), x.outcome)
        for x in answers.rows
        if isinstance(x.outcome, Solution)
    ]
    if export and solved:
        results.write(inputs.chain, solved, export)
    terminal.draw(
        {x.title: x for x in answers.curves} | {heading(x): found for x, found in slopes.items()},
        plot,
    )
    for message in errors:
        terminal.say(f"error: {message}")
    if errors:
        raise click.exceptions.Exit(2)


def _slopes(
    system: "System", every: Sequence[Property], problems: list[str]
) -> dict[Property, "Sensitivities"]:
    untimed = [x for x in every if isinstance(x.measure, Formula) or not is_timed(x.measure)]
    if not untimed:
        problems.append("--sensitivity needs a property without a time bound")
    slopes = {}
    for asked in untimed:
        try:
            slopes[asked] = system.sensitivities(asked)
        except SparseZVError as error:
            problems.append(f"{heading(asked)}: {error}")
    return slopes


def info(inputs: Inputs, states: Sequence[int], json: bool) -> None:
    model: Chain | Unbuilt = inputs.model
    if isinstance(model, Unbuilt) and (model._fits or states):
        model = model.chain()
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
