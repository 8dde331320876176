"""The options that say which model and which properties, and what they mean."""

import inspect
import re
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Any

import click
import numpy as np

from sparsezv import measures
from sparsezv.chain import Chain
from sparsezv.errors import InputError, SparseZVWarning, located, unknown
from sparsezv.exact.curves import HAS_HORIZON
from sparsezv.expressions.evaluate import constant
from sparsezv.expressions.syntax import parse
from sparsezv.io import formats, property_file
from sparsezv.io.files import read_text, suffix
from sparsezv.models.system import System
from sparsezv.properties import Property, parse_property

#: What an engineer asks of a component model.
ENGINEERING = {
    "mean time to failure": 'T=? [ F "down" ]',
    "unavailability": 'S=? [ "down" ]',
    "failure before return": 'P=? [ X (!"new" U "down") ]',
    "unreliability": 'P=? [ F<=T "down" ]',
}
_EXAMPLES = "\b\nA PROPERTY goes in single quotes. A time bound T is set by --times.\n" + "\n".join(
    f"  {text!r:32}{name}" for name, text in ENGINEERING.items()
)
_MAX_TIMES = 100_000
_NUMBERS = re.compile(r"\d+(-\d+)?([,\s]+\d+(-\d+)?)*")
Command = Callable[..., None]


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def takes_model(*, properties: bool) -> Callable[[Command], Command]:
    """Add the options of `Inputs` to a command, which gets one as its first argument."""
    shared = [
        click.option(
            "--const",
            "constants",
            multiple=True,
            metavar="NAME=VALUE",
            help="Set constants; commas separate several.",
        ),
        click.option(
            "--kind",
            metavar="ctmc|dtmc",
            help="Rates or probabilities, where the file does not say.",
        ),
        click.option(
            "--label",
            "labels",
            multiple=True,
            metavar="NAME=STATES",
            help="Add a label: numbers (0,4-7), names or a condition.",
        ),
        click.option(
            "--initial", metavar="STATES", help="Start here, in place of the file's start."
        ),
    ]
    asking = [
        click.argument("texts", nargs=-1, metavar="[PROPERTY]..."),
        click.option("--props", type=Path, metavar="FILE", help="A PRISM properties file."),
        click.option(
            "--name",
            "names",
            multiple=True,
            metavar="NAME",
            help="Take only these of its properties.",
        ),
        click.option(
            "--times", "times_text", metavar="TIMES", help="Time bounds: 10,100 or FIRST:STEP:LAST."
        ),
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_inputs(**given: Any) -> None:
            own = {name: given.pop(name) for name in Inputs.__dataclass_fields__ if name in given}
            command(Inputs(**own), **given)

        if properties:
            with_inputs.__doc__ = f"{inspect.getdoc(command)}\n\n{_EXAMPLES}"
        return options(
            click.argument("path", type=Path, metavar="MODEL"), *asking * properties, *shared
        )(with_inputs)

    return decorate


def _pair(text: str, option: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
    return name.strip('"'), value


def _number(text: str) -> float:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    return (
        float(text)
        if text.lower().lstrip("+-") in ("nan", "inf")
        else constant(parse(text.lstrip("+")), {})
    )


def _times(text: str) -> list[float]:
    """One time, or a range FIRST:STEP:LAST."""
    numbers = [float(_number(x)) for x in text.split(":")]
    for number in numbers:
        measures.check_time(number)
    match numbers:
        case [_]:
            return numbers
        case [first, step, last] if first < last < step:
            raise InputError(f"{text} has a step beyond its end; the order is FIRST:STEP:LAST")
        case [first, step, last] if step and 0 <= (count := (last - first) / step) < _MAX_TIMES:
            return [first + step * k for k in range(int(count + 1e-9) + 1)]
    raise InputError(f"{text} is no rising range FIRST:STEP:LAST of at most {_MAX_TIMES:,} times")


@contextmanager
def _interruptible(path: Path) -> Iterator[None]:
    """Storm builds without looking at Python's signals, so Ctrl-C must end the process itself."""
    if (
        formats.SUFFIXES.get(suffix(path)) not in formats.STORM_LANGUAGES
        or threading.current_thread() is not threading.main_thread()
    ):
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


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

    @cached_property
    def _file(self) -> property_file.PropertyFile | None:
        if self.names and not self.props:
            raise InputError("--name picks from a properties file; give one with --props")
        return property_file.read(self.props) if self.props else None

    @cached_property
    def _values(self) -> dict[str, Any]:
        values = {}
        pairs = [_pair(x, "--const") for group in self.constants for x in group.split(",")]
        for name, text in pairs:
            with located(f"--const {name}"):
                values[name] = _number(text)
        return values

    @cached_property
    def times(self) -> list[float]:
        if self.times_text is None:
            return []
        with located("--times"):
            pieces = re.split(r"[,\s]+", self.times_text.strip(", "))
            return [time for piece in pieces for time in _times(piece)]

    @cached_property
    def _loaded(self) -> Chain | System:
        with _interruptible(self.path):
            return formats.load_model(self.path, self._values, self.kind)

    @cached_property
    def model(self) -> Chain | System:
        """A component model stays unbuilt, unless an option names its states."""
        file, labels = self._file, dict(_pair(text, "--label") for text in self.labels)
        model = self._loaded
        if file:
            model = replace(model, constants={**file.constants, **model.constants})
        inherited: dict[str, Any] = dict(file.labels) if file else {}
        if isinstance(model, System):
            self._check_constants(model)
            if self.initial is None and not any(map(_NUMBERS.fullmatch, labels.values())):
                return (
                    replace(model, labels={**model.labels, **inherited, **labels})
                    if labels or inherited
                    else model
                )
            model = model.chain()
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

    def _check_constants(self, system: System) -> None:
        """The file has a value for each constant, so a misspelt one would pass in silence."""
        used = " ".join(
            [*self.texts, *self.labels, *(read_text(x) for x in (self.path, self.props) if x)]
        )
        for name in self._values.keys() - set(re.findall(r"\w+", used)):
            raise unknown("constant", name, set(system.constants) - set(self._values))

    @cached_property
    def chain(self) -> Chain:
        return self.model.chain() if isinstance(self.model, System) else self.model

    def properties(self, otherwise: dict[str, str] | None = None) -> list[Property]:
        """Those that were given; or else the usual ones of a component model, or `otherwise`."""
        kind = "ctmc" if isinstance(self.model, System) else self.model.kind
        context = self.model.constants, kind, max(self.times, default=None)
        if len(self.texts) > 1 and "[" not in self.texts[0] and "=" in self.texts[0]:
            raise InputError(f"{self.texts[0]} is no whole property; put each in single quotes")
        asked = [parse_property(text, *context) for text in self.texts]
        if self._file:
            asked += [self._file.parsed(entry, *context) for entry in self._file.chosen(self.names)]
        if asked:
            return asked
        if isinstance(self._loaded, System):
            otherwise = {
                name: text for name, text in ENGINEERING.items() if self.times or "<=T" not in text
            }
        if not otherwise:
            raise InputError(
                """give a property, such as 'P=? [ F "down" ]', or a file of them with --props"""
            )
        return [
            replace(parse_property(text, *context), name=name) for name, text in otherwise.items()
        ]

    def varied(self, asked: Sequence[Property]) -> list[Property]:
        """Those whose time bound --times sets: all that have one, or else all that can."""
        if not self.times:
            return []
        able = [x for x in asked if isinstance(x.measure, HAS_HORIZON | measures.Reward)]
        if not able:
            raise InputError("--times needs a property that can have a time bound")
        timed = [x for x in able if measures.is_timed(x.measure)]
        for text in (x.text for x in timed if not x.at):
            message = f"--times sets the end of the time bound in {text}; write T where it belongs"
            warnings.warn(message, SparseZVWarning, stacklevel=1)
        return timed or able

    def require_spared(self, output: Path | None) -> None:
        if output and output.resolve() in (x.resolve() for x in (self.path, self.props) if x):
            raise InputError(f"cannot write {output}: it is an input of this command")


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
