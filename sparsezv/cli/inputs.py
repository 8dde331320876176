"""What the options that say which model and which properties mean."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import count, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SparseZVWarning, located, unknown
from sparsezv.exact.curves import HAS_HORIZON
from sparsezv.expressions import typed
from sparsezv.expressions.evaluate import constant
from sparsezv.expressions.numerals import plain_numerals
from sparsezv.expressions.syntax import parse
from sparsezv.io import formats, property_file
from sparsezv.io.files import read_text
from sparsezv.models.unbuilt import Unbuilt
from sparsezv.properties import Property, asked_in, context_of
from sparsezv.properties.formulas import Formula
from sparsezv.properties.syntax import Context
from sparsezv.runtime.progress import time_limit
from sparsezv.studies import usual
from sparsezv.studies.answers import Asked, Refused

from .kinds import is_system, is_tree

if TYPE_CHECKING:
    from sparsezv.models.components.system import System
    from sparsezv.studies.safety import Safety

_MAX_RANGE = 100_000
_GEOMETRIC = re.compile(r"([^:]+):\s*[xX*]([^:]+):([^:]+)")
_WITH_A_UNIT = re.compile(r"(?!inf|nan|true|false)[\d.]*[a-z]+", re.I)
_NUMBERS = re.compile(r"\d+(-\d+)?([,\s]+\d+(-\d+)?)*")


def pair_of(text: str, option: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
    return name.strip('"'), value


def number_of(text: str) -> float:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?[0-9]{1,18}", text := plain_numerals(text)):
        return int(text)
    return float(text) if text.lower().lstrip("+-") in ("nan", "inf") else constant(parse(text), {})


def _times(text: str) -> list[float]:
    """One time, or a range FIRST:STEP:LAST or FIRST:xFACTOR:LAST."""
    if _WITH_A_UNIT.fullmatch(text):
        raise InputError(f"write each time as a bare number, in the model's unit; not {text!r}")
    if _GEOMETRIC.fullmatch(text):
        return list(map(float, _values(text)))
    numbers = [float(number_of(x)) for x in text.split(":")]
    for number in numbers:
        measures.check_time(number)
    if len(numbers) not in (1, 3):
        raise InputError(f"{text} is no range FIRST:STEP:LAST")
    return numbers if len(numbers) == 1 else _range(text, *numbers)


def _values(text: str) -> list[float]:
    """One value, or a range FIRST:LAST, FIRST:STEP:LAST or FIRST:xFACTOR:LAST."""
    if "?" in text or ":" not in text:
        return [number_of(text)]
    if found := _GEOMETRIC.fullmatch(text):
        return _geometric(text, *(number_of(x.strip()) for x in found.groups()))
    numbers = [number_of(x) for x in text.split(":")]
    if len(numbers) > 3 or not all(map(math.isfinite, numbers)):
        raise InputError(f"{text} is no range FIRST:STEP:LAST")
    return _range(text, *([numbers[0], 1, numbers[1]] if len(numbers) == 2 else numbers))


def _geometric(text: str, first: float, factor: float, last: float) -> list[float]:
    is_rising = 0 < first <= last and last / first < math.inf and 1 < factor < math.inf
    if not (
        is_rising and (count := (math.log(last) - math.log(first)) / math.log(factor)) < _MAX_RANGE
    ):
        raise InputError(
            f"{text} is no rising range FIRST:xFACTOR:LAST of up to {_MAX_RANGE:,} values above 0"
        )
    values = (first * factor**k for k in range(int(count + 1e-9) + 1))
    return [x if isinstance(x, int) else float(f"{x:.15g}") for x in values]


def _range(text: str, first: float, step: float, last: float) -> list[float]:
    """In decimals, so that 0.1:0.1:0.3 ends at 0.3."""
    if first < last < step:
        raise InputError(f"{text} has a step beyond its end; the order is FIRST:STEP:LAST")
    if not (step and 0 <= (count := (last - first) / step) < _MAX_RANGE):
        raise InputError(
            f"{text} is no rising range FIRST:STEP:LAST of at most {_MAX_RANGE:,} values"
        )
    start, stride = (Fraction(repr(x + 0)) for x in (first, step))
    return [type(first + step)(start + stride * k) for k in range(int(count + 1e-9) + 1)]


def _named(context: Context, name: str, text: str, time: float | None) -> Property:
    return replace(asked_in(context._replace(defaults=frozenset("T")), text, time), name=name)


@dataclass(frozen=True)
class Inputs:
    path: Path
    constants: Sequence[str] = ()
    kind: Any = None
    labels: Sequence[str] = ()
    initial: str | None = None
    texts: Sequence[str] = ()
    props: Path | None = None
    names: Sequence[str] = ()
    times_text: str | None = None
    asks: bool = True  # whether the command takes properties
    point: Mapping[str, float] = field(default_factory=dict)  # the value taken from each range
    overrides: bool = False  # whether constants replace those that a PRISM or JANI file defines
    keeps_refused: bool = False  # whether a property in `props` that cannot be read keeps its place

    @cached_property
    def _ranges(self) -> dict[str, list[float]]:
        ranges = {}
        pairs = [pair_of(x, "--const") for group in self.constants for x in group.split(",")]
        for name, text in pairs:
            with located(f"--const {name}"):
                ranges[name] = _values(text)
        return ranges

    def each(self) -> Iterator["Inputs"]:
        """The same, at each combination of the values of the ranges."""
        ranges = {name: values for name, values in self._ranges.items() if len(values) > 1}
        if math.prod(map(len, ranges.values())) > _MAX_RANGE:
            raise InputError(f"the ranges of --const have over {_MAX_RANGE:,} combinations")
        for values in product(*ranges.values()):
            yield replace(self, point=dict(zip(ranges, values, strict=True))) if ranges else self

    @cached_property
    def _values(self) -> dict[str, Any]:
        for name, values in self._ranges.items():
            if len(values) > 1 and name not in self.point:
                raise InputError(f"--const {name}: this takes one value, not a range")
        return {name: values[0] for name, values in self._ranges.items()} | dict(self.point)

    @cached_property
    def times(self) -> list[float]:
        if self.times_text is None:
            return []
        with located("--times"):
            if found := re.search(r"\d+[,\s]0\d\d\b", self.times_text):
                raise InputError(f"{found[0]} would be two times; write it without a separator")
            pieces = re.split(r"[,\s]+", self.times_text.strip(", "))
            return [time for piece in pieces for time in _times(piece)]

    @cached_property
    def _loaded(self) -> Chain | Unbuilt:
        if not (self.overrides or any(":" in name for name in self._values)):
            return formats.read(self.path, self._values, self.kind)
        from sparsezv.studies.sweeps import read

        return read(self.path, self._values, self.kind)

    @cached_property
    def _file(self) -> property_file.PropertyFile | None:
        return (
            property_file.read(self.props, context_of(self._loaded).grammar) if self.props else None
        )

    @cached_property
    def model(self) -> Chain | Unbuilt:
        """It stays unbuilt, unless an option names its states."""
        file, labels = self._file, dict(pair_of(text, "--label") for text in self.labels)
        model: Any = self._loaded
        if file:
            model = replace(model, constants={**file.constants, **model.constants})
        inherited: dict[str, Any] = dict(file.labels) if file else {}
        if is_system(model):
            self._check_constants(model)
        if not isinstance(model, Chain):
            if self.initial is None and not any(map(_NUMBERS.fullmatch, labels.values())):
                more = {**inherited, **labels}
                return cast(
                    Unbuilt, replace(model, labels={**model.labels, **more}) if more else model
                )
            model = model._whole(hidden=bool(self.names or not (self.texts or self.props)))
        chain = formats.amended(model, inherited, None)
        for name, text in labels.items():
            with located(f"--label {name}"):
                chain = formats.amended(chain, {name: _states(chain, text)}, None)
        if self.initial is not None:
            with located("--initial"):
                if not (mask := _states(chain, self.initial)).any():
                    raise InputError("no state matches")
                chain = formats.amended(chain, {}, mask / mask.sum())
        return chain

    def _check_constants(self, system: "System") -> None:
        """The file has a value for each constant, so a misspelt one would pass in silence."""
        used = " ".join(
            [*self.texts, *self.labels, *(read_text(x) for x in (self.path, self.props) if x)]
        )
        for name in {x for x in self._values if ":" not in x} - set(re.findall(r"\w+", used)):
            raise unknown("constant", name, set(system.constants) - set(self._values))

    @cached_property
    def chain(self) -> Chain:
        if not isinstance(model := self.model, Unbuilt):
            return model
        return model._whole(hidden=True) if self._asks_the_model else model.chain()

    @property
    def _asks_the_model(self) -> bool:
        """Whether the properties are those in the model's own file."""
        return (
            bool(self._own) and not self.props and self.asks and bool(self.names or not self.texts)
        )

    @property
    def _own(self) -> list[str]:
        context = context_of(self._loaded)
        return [*context.named, *context.refused]

    def _usual(self, *, timed: bool) -> dict[str, str]:
        """By their names. Only a component model or a fault tree has any."""
        if is_system(self._loaded):
            return usual.of_a_system(self._loaded, timed)
        return usual.of_a_tree(self._loaded, timed) if is_tree(self._loaded) else {}

    @cached_property
    def _every_usual(self) -> dict[str, str]:
        return self._usual(timed=False) | self._usual(timed=True)

    def _asked(self, context: Context, text: str, time: float | None) -> Property:
        """A property, or the name of one."""
        if text in context.named or text not in (known := self._every_usual):
            return asked_in(context, text, time)
        if time is None and text not in self._usual(timed=False):
            raise InputError(f'"{text}" needs a time bound; give one with --times')
        return _named(context, text, known[text], time)

    def properties(self, otherwise: dict[str, str] | None = None) -> list[Property]:
        """Those that were given; or else the model's own, or the usual ones of a component model
        or a fault tree, or `otherwise`."""
        own, time = context_of(self._loaded), max(self.times, default=None)
        # --times never replaces a value that the model has.
        context = context_of(self.model)._replace(
            named=own.named,
            refused=own.refused,
            undefined=own.undefined,
            defaults=frozenset(self._values) - {"t"},
        )
        if len(self.texts) > 1 and "[" not in self.texts[0] and "=?" in self.texts[0]:
            raise InputError(f"{self.texts[0]} is no whole property; put each in single quotes")
        if self.names and not (self.props or self._own):
            raise InputError("--name picks from a properties file; give one with --props")
        if file := self._file:
            context = file.extended(context, own.constants.keys() - self._values.keys())
        asked = [self._asked(context, text, time) for text in self.texts]
        if file:
            asked += self._from_the_file(file, context, time)
        elif self._asks_the_model:
            asked += self._from_the_model(context, time)
        otherwise = self._usual(timed=bool(self.times)) or otherwise
        if not asked and otherwise is None:
            raise InputError(
                """give a property, such as 'P=? [ F "down" ]', or a file of them with --props"""
            )
        asked = asked or [_named(context, *x, time) for x in (otherwise or {}).items()]
        return [replace(each, point=self.point) for x in asked for each in _ends(x)]

    @property
    def is_specific(self) -> bool:
        """Whether the command or the model says what to ask."""
        return bool(self.texts or self.props or self.names or self._own)

    def questions(
        self, dependability: bool, down: str | None, otherwise: dict[str, str] | None = None
    ) -> list[tuple[Asked, list[float]]]:
        """The properties, each with the times that it is asked at; and then the figures, which may
        be named in the place of a property."""
        names = [x for x in self.texts if "[" not in x and x not in self._own]
        if not (names or dependability):
            every = self.properties(otherwise)
            varied = self.varied(every) if every else []
            return [(x, self.times * (x in varied)) for x in every]
        from sparsezv.studies.figures import LONG_RUN, NAMES, OF_A_MISSION, figures, spelt

        known = NAMES | self._every_usual
        for words in (x for x in names if re.fullmatch(r"[a-z]+( [a-z]+)+", x, re.I)):
            is_known = words in known or spelt(words) in known
            if not (is_known or {"and", "or", "not"} & set(words.split())):
                raise unknown("figure", words, known)
        names = [x for x in names if spelt(x) in NAMES]
        rest = replace(self, texts=[x for x in self.texts if x not in names])
        vars(rest).update(_loaded=self._loaded, model=self.model)
        every = rest.properties({}) if rest.texts or self.props or not names else []
        if dependability:
            taken = {x.name for x in every if down is None} | set(map(spelt, names))
            names += [x for x in (NAMES if self.times else LONG_RUN) if x not in taken]
        has_mission = any(spelt(x) in OF_A_MISSION for x in names)
        varied = self.varied([x for x in every if x.at] or every * (not has_mission), has_mission)
        properties: list[tuple[Asked, list[float]]] = [
            (x, self.times * (x in varied)) for x in every
        ]
        return properties + [(x, []) for x in figures(names, self.times, down, self.point)]

    def _from_the_file(
        self, file: property_file.PropertyFile, context: Context, time: float | None
    ) -> list[Property]:
        """One that cannot be read does not cost the others."""
        asked, errors, entries = list[Property](), list[InputError](), file.chosen(self.names)
        for entry in entries:
            try:
                asked.append(file.parsed(entry, context, time))
            except InputError as error:
                errors.append(error)
                if self.keeps_refused:
                    nothing = Formula(typed.FALSE)
                    asked.append(Refused(entry.text, nothing, name=entry.name, reason=str(error)))
        if len(errors) == len(entries):
            raise errors[0]
        for each in errors * (not self.keeps_refused):
            warnings.warn(f"left out: {each}", SparseZVWarning, stacklevel=1)
        return asked

    def _from_the_model(self, context: Context, time: float | None) -> Iterator[Property]:
        """One that cannot be asked does not cost the others, unless it was named."""
        numbered = dict(zip(map(str, count(1)), self._own, strict=False))
        for given in self.names or self._own:
            if (name := given if given in self._own else numbered.get(given, "")) not in self._own:
                raise unknown("property", given, self._own)
            try:
                with located(self.path), located(f'property "{name}"'):
                    yield asked_in(context, name, time)
            except InputError as error:
                if self.names:
                    raise
                warnings.warn(f"left out: {error}", SparseZVWarning, stacklevel=1)

    def safety(self, rtol: float, timeout: float | None) -> "Safety | None":
        """What is asked of a system with proof tests, unless something else is."""
        if self.texts or self.props or not is_system(model := self.model):
            return None
        with time_limit(timeout):
            return model.safety(rtol=rtol) if model._state.tests else None

    def varied(self, asked: Sequence[Property], may_be_none: bool = False) -> list[Property]:
        """Those whose time bound --times sets: all that have one, or else all that can."""
        if not self.times:
            return []
        able = [x for x in asked if x.at or isinstance(x.measure, HAS_HORIZON | measures.Reward)]
        if not (able or may_be_none):
            raise InputError("--times needs a property that can have a time bound")
        timed = [x for x in able if x.at or measures.is_timed(x.plain())]
        for text in (x.text for x in timed if not x.at):
            message = f"--times sets the end of the time bound in {text}; write T where it belongs"
            warnings.warn(message, SparseZVWarning, stacklevel=1)
        return timed or able

    def require_spared(self, output: Path | None) -> None:
        if output and output.resolve() in (x.resolve() for x in (self.path, self.props) if x):
            raise InputError(f"cannot write {output}: it is an input of this command")


def _ends(asked: Property) -> list[Property]:
    """A range is shown as its two ends."""
    root = asked.measure.expression if isinstance(asked.measure, Formula) else None
    if not (root and (root.op, root.value) == ("filter", "range")) or asked.at:
        return [asked]
    return [
        replace(
            asked,
            measure=Formula(replace(root, value=end)),
            name=f"{asked.name or asked.text}: {end}",
        )
        for end in ("min", "max")
    ]


def _states(chain: Chain, text: str) -> Any:
    names = [name.strip() for name in text.split(",")]
    if set(names) <= set(chain.state_names):
        return np.isin(chain.state_names, names)
    if not _NUMBERS.fullmatch(text):
        return chain.states(text)
    mask = np.zeros(chain.n_states, np.bool_)
    for piece in re.split(r"[,\s]+", text):
        first, last = (int(piece.split("-")[i][:30]) for i in (0, -1))
        if not first <= last < chain.n_states:
            raise InputError(f"{piece} is not within the states 0 to {chain.n_states - 1}")
        mask[first : last + 1] = True
    return mask
