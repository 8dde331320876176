"""A whole study on one page: the answers, the system, curves, importance, sequences, and what is
needed to repeat it. What cannot be bounded is simulated, or left out with a remedy."""

import hashlib
import math
import platform
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsezv import measures
from sparsezv.chain import States
from sparsezv.errors import InputError, OutOfTimeError, SolveError, SparseZVError, whole_number
from sparsezv.exact.curves import Curve, checked_times
from sparsezv.exact.solution import Solution
from sparsezv.io.files import PathLike, read_bytes, replacing
from sparsezv.models.components.system import System
from sparsezv.models.components.units import hours_in
from sparsezv.models.trees.tree import FaultTree
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property, asked_in, context_of
from sparsezv.properties.formulas import Formula
from sparsezv.routes.build import chain_if_small
from sparsezv.routes.options import FAIR, Options
from sparsezv.routes.route import SECOND
from sparsezv.routes.solving import along
from sparsezv.routes.study import Study
from sparsezv.runtime.display import Table
from sparsezv.runtime.progress import time_limit
from sparsezv.runtime.types import Floats
from sparsezv.studies import figures, subject, usual
from sparsezv.studies.answers import Answer, Answers, Asked, heading
from sparsezv.studies.events import importance_in
from sparsezv.studies.failure_sequences import sequences_in
from sparsezv.studies.parameters import parameters_of, sensitivities_in
from sparsezv.studies.periodic import course, periodic_of
from sparsezv.studies.ranking import Ranked
from sparsezv.studies.simulated_importance import EstimatedImportance, simulated_importance
from sparsezv.studies.subject import Subject

from . import appendix, description, estimates, headline, page, plots

_SECTION_SECONDS = 60  # as long as a user waits for a part that was not asked for by name
_MOST_TIMES, _MOST_ROWS, _MOST_SEQUENCES = 3, 20, 10  # so that no table passes half a page
_MOST_LINES = 300  # of a file that is listed: about three pages
_POINTS = 24  # of a curve; its corners hardly show at that size
_ROUGH = 1e-2  # the tolerance of curves and rankings: two pixels of a plot
_USUAL = Options().rtol


class Brief(NamedTuple):
    """`asked` has each question with its times; None stands for the usual ones."""

    model: Subject
    asked: Sequence[tuple[Asked, Sequence[float]]] | None
    times: Sequence[float]
    down: States | None
    options: Options
    seed: int
    title: str
    command: str = ""
    files: Sequence[Path] = ()


def report(
    model: Subject,
    path: PathLike,
    measures: Sequence[Any] = (),
    *,
    times: Sequence[float] = (),
    down: States | None = None,
    title: str = "Study",
    rtol: float = 1e-8,
    timeout: float | None = None,
    seed: int = 1,
) -> None:
    """Write a study of the model as one HTML page.

    Without `measures`, the usual ones are shown. `times` are values of ``T``, and the last is the
    mission time. `down` is as for `studies.dependability`. With `rtol` left as it is, a large
    model gets the digits that are soon proved.
    """
    model, path = subject.checked(model), checked_path(path)
    times = checked_times(np.ravel(times)).tolist() if np.size(times) else []
    each = measures if isinstance(measures, list | tuple) else [measures]
    asked = [figures.asked_of(model, x, max(times, default=None)) for x in each]
    timed = [(x, list(times) * bool(getattr(x, "at", None))) for x in asked]
    options = Options(rtol, timeout=timeout, is_lenient=rtol == _USUAL)
    write(
        Brief(model, timed or None, times, down, options, whole_number(seed, "seed", 0), title),
        path,
    )


def checked_path(path: PathLike) -> Path:
    if (path := Path(path)).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: the suffix must be .html")
    return path


def write(brief: Brief, path: Path) -> None:
    parts = _Report(brief)
    is_system = isinstance(brief.model, System | FaultTree)
    slopes, curves = parts.sensitivities(), parts.curves()  # before the importance adds states
    sections = {
        "Answers": parts.headline(),
        "The system" if is_system else "The model": description.of(brief.model),
        "Curves": curves,
        "Importance": parts.importance() + slopes,
        "Sequences": parts.sequences(),
        "To repeat the study": parts.record(),
        "Appendix: samplers": parts.samplers(),
    }
    with replacing(path) as stream:
        stream.write(page.whole(brief.title, _lead(brief.files), sections))


def _lead(files: Sequence[Path]) -> str:
    """The comment that opens the model's file, but for commands."""
    words = []
    for line in (_source(files[0]) if files else "").splitlines():
        if not (found := re.fullmatch(r"(?:#|//)(.*)", line)):
            break
        words += [found[1].strip()] * ("sparsezv " not in line)
    return " ".join(words)[:600] * bool(
        files and files[0].suffix.lower() in (".toml", ".dft", ".prism")
    )


def _source(path: Path) -> str:
    """Nothing for a file that is long, or no text."""
    data = read_bytes(path)
    is_short = data.count(b"\n") <= _MOST_LINES and len(data) <= 100 * _MOST_LINES
    return data.decode("utf-8-sig", "replace") if is_short and b"\0" not in data else ""


class _Report:
    def __init__(self, brief: Brief) -> None:
        self._brief, self._model = brief, (model := brief.model)
        has_down = brief.down is not None or subject.usual_down(model)
        self._down: Any = subject.sides(model, brief.down)[0] if has_down else None
        self._recovers = self._down is not None and subject.recovers(model, self._down)
        self._mission = max(brief.times, default=0) or None
        if isinstance(model, System) and self._recovers and not self._mission:
            self._mission = float(8760 / hours_in(model.time_unit))
        self._asked, self._answers = brief.asked or list(self._usual()), Answers()
        if not self._asked:
            raise InputError("""the model has no labels; give a property, such as 'S=? [ x=1 ]'""")
        study = self._answers.add_all(model, self._asked, brief.options)
        # The other parts need two digits. Their work grows with the truncation, so they share a
        # smaller one.
        is_built = not brief.options.max_states and chain_if_small(model, SECOND)
        self._study = study if is_built or getattr(model, "_schedule", None) else Study(model)
        self._rough = brief.options.but(rtol=_ROUGH, is_lenient=True, timeout=None)
        self._limit, self._reasons = brief.options.timeout or _SECTION_SECONDS, list[str]()
        self._solved = {
            i: x.outcome.value
            for i, x in enumerate(self._answers.rows)
            if isinstance(x.outcome, Solution) and 0 < abs(x.outcome.value) < math.inf
        }

    def _usual(self) -> Iterator[tuple[Asked, Sequence[float]]]:
        model, down, mission = self._model, self._down, self._mission
        if down is None:
            texts = usual.of_labels(subject.labels_of(model))
            yield from (
                (replace(asked_in(context_of(model), y), name=x), []) for x, y in texts.items()
            )
            return
        if self._recovers:
            yield from (
                (x, []) for x in figures.figures(figures.LONG_RUN, [], self._brief.down, {})
            )
        yield Property("mean time to failure", measures.MeanTime(down)), []
        if mission:
            yield Property("unreliability", measures.Reach(down)), self._brief.times or [mission]
        elif isinstance(model, FaultTree) and "chance of failure" in usual.of_a_tree(model, False):
            yield Property("chance of failure", measures.Reach(down)), []
        if mission and self._recovers:
            of_mission = figures.figures(figures.OF_A_MISSION, [mission], self._brief.down, {})
            yield from ((x, []) for x in of_mission)

    def _optional(self, title: str, part: Callable[[], str], name: str = "") -> str:
        try:
            with time_limit(self._limit):
                content = part()
        except SparseZVError as error:
            content = page.note(f"Left out{name and f' ({name})'}: {self._remedy(error)}")
            self._reasons.append(f"{title or name}: {error}")
        return page.tagged("h3", title) * bool(title and content) + content

    def _remedy(self, error: SparseZVError) -> str:
        options = self._brief.options
        if isinstance(error, OutOfTimeError):
            return (
                f"it needs over {self._limit:g} s; allow more with --timeout (timeout= in Python)."
            )
        if not isinstance(error, SolveError):
            return str(error)
        if options.max_states:
            return "it needs more states; raise --max-states."
        if (
            not options.is_lenient
            and error.upper - error.lower <= FAIR * abs(error.lower) < math.inf
        ):
            return "it misses the tolerance; loosen --rtol (rtol= in Python), or leave it out."
        return (
            "the model is too large or too stiff for it. Merge units in series, give alike units "
            "one count, or try `sparsezv simulate`."
        )

    def headline(self) -> str:
        times, rows = sorted(self._brief.times), self._answers.rows
        rows = [x for x in rows if len(times) <= _MOST_TIMES or x.time in (None, times[-1])]
        simulated, missing = {}, dict[str, list[str]]()
        for i, row in enumerate(rows):
            if isinstance(self._model, Unbuilt) and estimates.is_wanted(row):
                with suppress(SparseZVError), time_limit(self._limit):
                    if estimate := estimates.of(self._model, row, self._brief.seed):
                        simulated[i] = estimate
            if isinstance(error := row.outcome, SolveError) and i not in simulated:
                is_refused = (error.lower, error.upper) == (-math.inf, math.inf)
                remedy = str(error) if is_refused else self._remedy(error)
                missing.setdefault(remedy, []).append(heading(row.asked, row.time))
        shown = headline.table(self._model, rows, simulated)
        notes = [_PROVED, *[_SIMULATED] * bool(simulated)]
        notes += [f"For {', '.join(names)}: {remedy}" for remedy, names in missing.items()]
        try:
            shown = replace(shown, rows=[*self._safety(), *shown.rows])
        except SparseZVError as error:
            notes.append(f"The SIL bands are left out: {self._remedy(error)}")
        hours = (
            simulated[i].mean if i in simulated else getattr(x.outcome, "value", None)
            for i, x in enumerate(rows)
            if x.asked.name == "downtime per year"
        )
        return page.table(replace(shown, notes=notes), "answers") + self._causes(next(hours, None))

    def _causes(self, hours: float | None) -> str:
        if self._down is None or not isinstance(self._model, System | FaultTree):
            return ""
        if isinstance(found := self._ranking, SparseZVError):
            return ""  # the section on importance says why
        table = headline.causes(self._model, {x[0]: x[2] for x in found.rows}, hours)
        title = "What causes most " + ("downtime" if self._recovers else "failures")
        return page.tagged("h3", title) * bool(table) + table

    @cached_property
    def _ranking(self) -> Ranked | EstimatedImportance | SparseZVError:
        brief = self._brief
        try:
            with time_limit(self._limit):
                return importance_in(self._study, self._telling_time(), brief.down, self._rough)
        except SparseZVError as error:
            if isinstance(error, SolveError):
                with suppress(SparseZVError), time_limit(self._limit):
                    time = self._telling_time()
                    return simulated_importance(self._model, time, down=brief.down, rng=brief.seed)
            return error

    def _safety(self) -> list[tuple[Any, ...]]:
        model, options = self._model, self._brief.options
        if self._brief.asked or not (isinstance(model, System) and model._state.tests):
            return []
        with time_limit(options.timeout):
            found = model.safety(rtol=options.rtol)
        rows = zip(found._table().rows, (found.pfd, found.pfh), strict=True)
        return [(row[0], solution.value, row[-1]) for row, solution in rows]

    def curves(self) -> str:
        wanted = {heading(x): x for x, times in self._asked if times and isinstance(x, Property)}
        if self._down is not None and not wanted:
            wanted["unreliability"] = Property("", measures.Reach(self._down))
        if self._recovers:
            wanted["probability of being down"] = Property(
                "", measures.Reach(self._down, start=1, horizon=1)
            )
        if not (end := self._mission or self._end()):
            return ""
        pictures = (
            self._optional("", partial(self._curve, x, y, end), x) for x, y in wanted.items()
        )
        return f'<div class="plots">{"".join(pictures)}</div>' * bool(wanted)

    def _end(self) -> float | None:
        """Three mean times to failure, or what can be afforded."""
        rows = self._answers.rows
        for i, value in self._solved.items():
            if isinstance(getattr(rows[i].asked, "measure", None), measures.MeanTime):
                chain = chain_if_small(self._model, SECOND)
                return min(
                    3 * value,
                    1e5 / chain.exit_rates().max() if chain and self._recovers else math.inf,
                )
        return None

    def _curve(self, title: str, asked: Property, end: float) -> str:
        model, times = self._model, np.linspace(0, end, _POINTS + 1)
        is_instant = (
            not asked.text and isinstance(asked.measure, measures.Reach) and asked.measure.start > 0
        )
        values: Floats
        if is_instant and isinstance(model, System) and model._state.tests:
            periodic = periodic_of(self._study)
            times, values = course(periodic, periodic.chain.states(self._down), end, 4 * _POINTS)
        else:
            times = np.geomspace(end / 1e4, end, _POINTS) if is_instant else times
            times = np.unique(np.ceil(times)) if subject.is_discrete(model) else times
            points = along(self._study, asked, times.tolist(), self._rough)
            values = np.array([x.certified().value for x in points])
        figure = plots.plot(Curve(title, times, values, values, values, ()))
        figure.set_size_inches(5, 3.2)
        (axes,), unit = figure.axes, headline.unit_of(model)
        axes.lines[0].set(data=(times, values), marker="")
        axes.set(xscale="log" if times[0] else "linear", yscale="linear", ylabel="")
        axes.relim()
        axes.autoscale()
        axes.set(xlabel="time" + (unit and f" ({unit})"), ylim=(min(values.min(), 0), None))
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        return page.image(plots.rendered(figure, "svg"), title, "plot")

    def _main(self) -> Answer | None:
        """The rarest probability, or else the first value."""

        def rank(i: int) -> tuple[Any, ...]:
            asked, value = self._answers.rows[i].asked, self._solved[i]
            is_probability = isinstance(
                getattr(asked, "measure", None), measures.Reach | measures.LongRun
            )
            return (
                asked.name != "unavailability",
                value == 1,
                not is_probability,
                is_probability * value,
            )

        rows = self._answers.rows
        last = [i for i in self._solved if rows[i].time in (None, self._mission)]
        if (best := min(last, key=rank, default=None)) is None:
            return None
        if not isinstance(rows[best].asked, Property) and rows[best].asked.name == "unavailability":
            return Answer(Property("unavailability", measures.LongRun(self._down)), None)
        return rows[best]

    def _telling_time(self) -> float:
        if self._recovers:
            return math.inf
        return self._mission or subject.mean_time(self._model, self._down)

    def importance(self) -> str:
        def events() -> str:
            if isinstance(found := self._ranking, SparseZVError):
                raise found
            if isinstance(found, EstimatedImportance):
                rows = [(x[0], *map(headline.with_interval, x[1:5])) for x in found.rows]
                names = "event", "Birnbaum", "Fussell-Vesely", "risk achievement", "risk reduction"
                notes = [_IMPORTANCE.format("importance, as estimates with 95% intervals")]
                return page.table(Table(names, rows, notes), "fine", _MOST_ROWS)
            table = found._table()
            header = [x.title() if x in ("birnbaum", "fussell-vesely") else x for x in table.header]
            table = replace(table, header=header, notes=[_IMPORTANCE.format(table.title)])
            return page.table(table, most=_MOST_ROWS) * bool(found.rows)

        kinds = {System: "unit", FaultTree: "event"}
        kind = next((y for x, y in kinds.items() if isinstance(self._model, x)), "label")
        return "" if self._down is None else self._optional(f"Of each {kind}", events)

    def sensitivities(self) -> str:
        model, main = self._model, self._main()

        def slopes() -> str:
            assert main and isinstance(model, Unbuilt)
            found = sensitivities_in(self._study, main.at_its_time(), self._rough)
            figure = plots.plot(found)
            figure.set_size_inches(8.5, 0.9 + 0.24 * min(len(found.rows), 15))
            picture = page.image(plots.rendered(figure, "svg"), "sensitivities", "plot")
            return picture + page.table(found._table(), most=_MOST_ROWS)

        if not (main and any(x.room for x in parameters_of(model))):
            return ""
        title = f"Of each parameter, for the {heading(main.asked, main.time)}"
        return self._optional(title, slopes)

    def sequences(self) -> str:
        model = self._model

        def ways() -> str:
            found = sequences_in(self._study, _MOST_SEQUENCES, self._brief.down, None)._table()
            pairs: Any = found.rows
            rows = [
                (
                    f"{100 * x:.2f} %" if x >= 1e-4 or not x else "< 0.01 %",
                    y.replace(" > ", " \u2192 "),
                )
                for x, y in pairs
            ]
            notes = ["What is undone again before the failure is left out."]
            notes += [f"{x.capitalize()}." for x in found.notes]
            return page.table(replace(found, rows=rows, notes=notes))

        def cut_sets() -> str:
            assert isinstance(model, FaultTree)
            found = model.cut_sets(_MOST_ROWS, self._telling_time())._table()
            return page.table(replace(found, notes=[f"{found.title.capitalize()}."]))

        if self._down is None:
            return ""
        more = self._optional("Minimal cut sets", cut_sets) if isinstance(model, FaultTree) else ""
        return self._optional("The likeliest ways to the first failure", ways) + more

    def record(self) -> str:
        brief = self._brief
        versions = ", ".join(f"{x} {version(x)}" for x in ("sparsezv", "numpy", "scipy", "numba"))
        options = f"rtol {brief.options.rtol:g}, " * (not brief.options.is_lenient)
        options += f"seed {brief.seed}"
        parts = [page.listing(brief.command)] * bool(brief.command)
        parts.append(page.note(f"{versions}, Python {platform.python_version()}; {options}."))
        for path in [*brief.files, *_tables_beside(brief)]:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
            parts += [page.tagged("h3", path.name), f'<p class="fine">SHA-256 {digest}</p>']
            parts += [page.listing(source)] if (source := _source(path)) else []
        notes = ["The truth lies between lower and upper.", *self._answers.errors(), *self._reasons]
        bounds = replace(self._answers.table(), notes=notes)
        return "".join(
            [*parts, page.tagged("h3", "All digits and bounds"), page.table(bounds, "fine")]
        )

    def samplers(self) -> str:
        if not ((main := self._main()) and (chain := chain_if_small(self._model, SECOND))):
            return ""
        asked = main.at_its_time()
        if not isinstance(asked, Property) or isinstance(asked.measure, Formula):
            return ""
        title = f"What simulating the {heading(main.asked, main.time)} would take"
        return self._optional(title, lambda: appendix.samplers(chain, asked, self._brief.seed))


_PROVED = (
    "Each value is proved to one unit of its last significant digit, for the model as described "
    "below. The bounds are listed last."
)
_SIMULATED = "An estimate is not proved: it is simulated, as its bounds are too far apart."
_IMPORTANCE = (
    "The {}. With Q the probability of being down, Q1 that with it failed and Q0 that with it "
    "working: Birnbaum is Q1 - Q0, Fussell-Vesely 1 - Q0/Q, risk achievement Q1/Q and risk "
    "reduction Q/Q0. They are not proved; of a large model, trust two digits."
)


def _tables_beside(brief: Brief) -> list[Path]:
    """The table of components that a system's file names."""
    text = (
        read_bytes(brief.files[0]).decode(errors="replace")
        if isinstance(brief.model, System) and brief.files
        else ""
    )
    names = re.findall(r"""^\s*component[-_]table\s*=\s*["'](.*?)["']""", text, re.I | re.M)
    return [x for name in names if (x := brief.files[0].parent / name).is_file()]
