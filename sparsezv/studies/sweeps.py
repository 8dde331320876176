"""Measures at many values of a model's constants, on threads or on a Dask cluster."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from sparsezv.errors import InputError, SolveError, SparseZVWarning, located, unknown, whole_number
from sparsezv.exact.solution import Solution
from sparsezv.io import formats, results
from sparsezv.io.constants import Overrides
from sparsezv.io.files import read_bytes
from sparsezv.linalg import warm
from sparsezv.properties import Property
from sparsezv.routes.options import Options
from sparsezv.routes.study import Study
from sparsezv.routes.truncate import Truncate
from sparsezv.runtime.cluster import Cluster, require_client
from sparsezv.runtime.display import Shown, Table
from sparsezv.runtime.progress import checkpoint, cores, time_limit, worker_threads
from sparsezv.runtime.types import Floats

from .explored import Explorations, shape_of
from .figures import Figure, Ledger, UndefinedError, asked_of, main_measure
from .parameters import changed
from .subject import Subject, checked

if TYPE_CHECKING:
    from sparsezv.statespace.projection import Seed

MAX_POINTS = 100_000
_MOST_SHOWN, _MOST_IN_A_ROW = 1000, 200
Point: TypeAlias = Mapping[str, Any]
Outcome: TypeAlias = Solution | SolveError


class Job(NamedTuple):
    """What is solved at one point; `measures` are by their headings."""

    model: Subject
    measures: Mapping[str, Property | Figure]


class Running(NamedTuple):
    """The `timeout` of the options is for each measure at each point."""

    options: Options
    threads: int | None = None
    client: Any = None


@dataclass(frozen=True, eq=False)
class Sweep(Shown):
    """Arrays with an entry for each point: `constants` by name, and `values`, `lower` and `upper`
    by measure. A value that could not be certified is NaN; `errors` say why."""

    constants: Mapping[str, Any]
    values: Mapping[str, Floats]
    lower: Mapping[str, Floats]
    upper: Mapping[str, Floats]
    errors: tuple[str, ...]

    @property
    def varied(self) -> dict[str, Any]:
        return {x: y for x, y in self.constants.items() if (y != y[0]).any()} or {**self.constants}

    def to_csv(self, path: str | PathLike[str]) -> None:
        """A row for each point, with the constants and each measure's value and bounds."""
        columns = list(self.constants.items())
        for name, values in self.values.items():
            ends = (f"{name}: lower", self.lower[name]), (f"{name}: upper", self.upper[name])
            columns += [(name, values), *ends]
        rows = zip(*(x.tolist() for _, x in columns), strict=True)
        results.write_table([name for name, _ in columns], rows, path)

    def _table(self) -> Table:
        values = {x: _rounded(y, self.upper[x] - self.lower[x]) for x, y in self.values.items()}
        columns = [*self.varied.items(), *values.items()]
        rows = list(zip(*(x[:_MOST_SHOWN].tolist() for _, x in columns), strict=True))
        more = [f"and {left:,} more"] if (left := len(columns[0][1]) - len(rows)) else []
        return Table([name for name, _ in columns], rows, more)

    def __repr__(self) -> str:
        size = len(next(iter(self.values.values())))
        names = f"constants={list(self.constants)}, measures={list(self.values)}"
        return f"Sweep({size:,} points, {names})"


def _rounded(values: Floats, gaps: Floats) -> Floats:
    """To the digits that are proved, where those are fewer than a table shows."""
    pairs = zip(values[:_MOST_SHOWN].tolist(), gaps.tolist(), strict=False)
    return np.array(
        [
            round(x, -math.ceil(math.log10(y))) if 1e-6 * abs(x) < y < math.inf else x
            for x, y in pairs
        ]
    )


def sweep(
    model: Any,
    measures: Any,
    constants: Mapping[str, Any],
    *,
    rtol: float = 1e-8,
    timeout: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Sweep:
    """Certified values at all combinations of the values of `constants`.

    Points that differ only in rates or probabilities share one exploration of the states, or
    start from one truncation.

    Parameters
    ----------
    model
        A file, a model from `load_model`, or a function from the constants, by keyword, to a model.
    measures
        A property, a measure, or a `Figure` or its name; or a list of those, or a dictionary by
        title.
    constants
        For each name, a value or a list of them. Parameters of systems and trees have names too,
        such as "disk: failure_rate".
    timeout
        For each measure at each point, in seconds.
    threads, client
        By default all cores work. With a ``dask.distributed.Client``, its cluster does.
    """
    values = {name: listed(name, x) for name, x in by_name(constants).items()}
    if math.prod(map(len, values.values())) > MAX_POINTS:
        raise InputError(f"the constants have over {MAX_POINTS:,} combinations")
    points = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
    running = Running(Options(rtol, timeout=timeout), threads, client)
    return warned(swept(jobs_of(model, measures, list(values)), points, running))


def by_name(constants: Any) -> Mapping[str, Any]:
    if not (
        isinstance(constants, Mapping) and constants and all(isinstance(x, str) for x in constants)
    ):
        raise InputError(f"constants must be a dict with at least one name, not {constants!r:.60}")
    return constants


def listed(name: str, given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    values = [x.item() if isinstance(x, np.generic) else x for x in values]
    if not (values and all(isinstance(x, Real) and math.isfinite(x) for x in values)):
        raise InputError(f"{name} must be a finite number or a list of them, not {given!r:.60}")
    return values


def warned(found: Sweep) -> Sweep:
    if found.errors:
        message = f"{len(found.errors):,} of the values are NaN, the first at {found.errors[0]}"
        warnings.warn(message, SparseZVWarning, stacklevel=3)
    return found


def is_parameter(name: str) -> bool:
    return ":" in name


def read(path: Path, values: Point, kind: Any = None) -> Subject:
    """With values for constants and parameters. They replace those of the file, even in PRISM."""
    model = formats.read(
        path, Overrides({x: y for x, y in values.items() if not is_parameter(x)}), kind
    )
    return changed(model, {x: y for x, y in values.items() if is_parameter(x)})


def require_used(names: Sequence[str], text: str) -> None:
    """A file may have a value for each constant, so that a misspelt one would pass in silence."""
    for name in (x for x in names if not is_parameter(x)):
        if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text):
            raise unknown("constant", name, set(re.findall(r"[^\W\d]\w*(?=\s*[=;])", text)))


def jobs_of(source: Any, measures: Any, names: Sequence[str]) -> Callable[[Point], Job]:
    if not isinstance(measures, Mapping):
        each = measures if isinstance(measures, list | tuple) else [measures]
        measures = {_heading(x): x for x in each}
        if len(measures) < len(each):
            raise InputError("two measures have one heading; give them in a dict, by title")
    if not measures:
        raise InputError("give at least one measure")
    if isinstance(source, str | PathLike):
        texts = [x for x in measures.values() if isinstance(x, str)]
        require_used(names, " ".join([read_bytes(Path(source)).decode(errors="replace"), *texts]))

    def job(point: Point) -> Job:
        if isinstance(source, str | PathLike):
            model = read(Path(source), point)
        else:
            model = (
                checked(source(**point)) if callable(source) else changed(checked(source), point)
            )
        return Job(model, {title: asked_of(model, x) for title, x in measures.items()})

    return job


def _heading(measure: Any) -> str:
    if isinstance(measure, Figure):
        return measure.name + (f" at {measure.mission:g}" if measure.mission else "")
    return measure if isinstance(measure, str) else type(measure).__name__


def _where(point: Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


def swept(job_at: Callable[[Point], Job], points: Sequence[Point], running: Running) -> Sweep:
    def job(point: Point) -> Job:
        with located(_where(point)), time_limit(running.options.timeout):
            return job_at(point)

    threads = cores() if running.threads is None else whole_number(running.threads, "threads")
    require_client(running.client)
    cluster = None if running.client is None else Cluster(running.client)
    titles, smooth = list(job(points[0]).measures), _changing_only_weights(job, points)
    names = sorted(points[0], key=lambda x: (x in smooth, len({point[x] for point in points})))
    places = [[point[name] for name in names] for point in points]
    order = sorted(range(len(points)), key=places.__getitem__)
    workers = cluster.threads() if cluster else threads
    size = min(-(-len(points) // (2 * max(workers, 1))), _MOST_IN_A_ROW)
    rows = [order[first : first + size] for first in range(0, len(points), size)]

    def stops(row: list[int]) -> Iterator[_Stop]:
        return (_Stop(points[i], places[i], job(points[i])) for i in row)

    seed = None if smooth else _seed(job(points[order[len(order) // 2]]), running.options)
    work, found = partial(_along, running.options, seed), list[list[Outcome]]()
    with worker_threads(min(threads, len(rows))) as submit:
        if cluster is None:
            shared = Explorations() if smooth else None
            futures: list[Any] = [submit(work, shared, stops(row)) for row in rows]
        else:  # models travel as their descriptions, so the workers need no files
            tasks = (partial(_alone, work, bool(smooth), list(stops(row))) for row in rows)
            futures = list(map(cluster.submit, tasks))
        try:
            for future in futures:
                found += future.result()
                checkpoint(f"point {len(found):,} of {len(points):,}")
        finally:
            for future in futures:
                future.cancel()
    return _gathered(points, titles, [found[i] for i in np.argsort(order)])


def _changing_only_weights(job: Callable[[Point], Job], points: Sequence[Point]) -> set[str]:
    """The constants that seem to. This guess only sets the order of the work."""
    found = set[str]()
    for name, value in points[0].items():
        if (
            other := next((x[name] for x in reversed(points) if x[name] != value), None)
        ) is not None:
            # A rate of 0 may take a whole branch away, so it is no example.
            ends = value or other / 2, other or value / 2
            with suppress(InputError):
                a, b = (shape_of(job({**points[0], name: x}).model) for x in ends)
                found |= {name} if a is not None and a == b else set()
    return found


class _Stop(NamedTuple):
    point: Point
    place: list[float]  # its values, the one that changes most often last
    job: Job


def _seed(job: Job, options: Options) -> "Seed | None":
    """If the model is truncated, the states with which every point starts. They are the same for
    all, so no result depends on the order of the work."""
    study, options = Study(job.model), options.but(rtol=options.rtol / 2)  # so that few must grow
    ledger = Ledger(study, options)
    for asked in job.measures.values():
        with suppress(InputError):  # it is raised in its turn
            first = (
                asked
                if isinstance(asked, Property)
                else Property("", main_measure(job.model, asked))
            )
            if isinstance(study.first_route(first, options), Truncate):
                _outcome(study, ledger, asked, options)
    return study.route(Truncate).seed()


def _along(
    options: Options, seed: "Seed | None", shared: Explorations | None, stops: Iterable[_Stop]
) -> list[list[Outcome]]:
    """Each solve starts from a guess that the earlier ones give."""
    row, found = warm.Row(), []
    for point, place, (model, measures) in stops:
        with located(_where(point)), row.at(place) if shared else nullcontext():
            with suppress(SolveError), time_limit(options.timeout):  # else the routes try
                model = shared.built(model) if shared else model
            study = Study(
                model, [x for x in measures.values() if isinstance(x, Property)], seed=seed
            )
            ledger = Ledger(study, options)
            found.append([_outcome(study, ledger, x, options) for x in measures.values()])
    return found


def _alone(work: Any, shares: bool, stops: list[_Stop]) -> Any:
    return work(Explorations() if shares else None, stops)


def _outcome(study: Study, ledger: Ledger, asked: Property | Figure, options: Options) -> Outcome:
    if isinstance(asked, Property):
        return study.bounds_on(asked, options).outcome()
    try:
        return ledger.bounds(asked).outcome()
    except UndefinedError as error:
        return SolveError(str(error))


def _gathered(points: Sequence[Point], titles: list[str], found: list[list[Outcome]]) -> Sweep:
    def columns(field: str) -> dict[str, Floats]:
        table = np.array([[getattr(x, field, math.nan) for x in row] for row in found], float)
        return dict(zip(titles, table.T, strict=True))

    errors = tuple(
        f"{_where(point)}: {title}: {x}"
        for point, row in zip(points, found, strict=True)
        for title, x in zip(titles, row, strict=True)
        if isinstance(x, SolveError)
    )
    constants = {name: np.array([x[name] for x in points]) for name in points[0]}
    return Sweep(constants, columns("value"), columns("lower"), columns("upper"), errors)
