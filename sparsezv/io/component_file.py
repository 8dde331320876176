"""Component models in TOML."""

import re
import tomllib
import warnings
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

from sparsezv.errors import InputError, SparseZVWarning, located, unknown
from sparsezv.expressions.evaluate import constant, evaluate
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.models.components import units
from sparsezv.models.components.parts import CommonCause, Component, Group, Mode, Pool, Repair, Team
from sparsezv.models.components.system import System
from sparsezv.runtime.progress import checkpoint

from . import component_table
from .files import interruptible

_KEYS = (
    "down",
    "component",
    "repair",
    "common_cause",
    "fail_while_down",
    "constants",
    "labels",
    "rewards",
    "team",
    "group",
    "pool",
    "time_unit",
    "component_table",
)
# Lower down, TOML puts these into the table above.
_LEADING = "down", "fail_while_down"
_NEWER_LEADING = "time_unit", "component_table"  # which may also name a constant
_SYNONYMS = {
    "components": "component",
    "common_causes": "common_cause",
    "label": "labels",
    "reward": "rewards",
    "teams": "team",
    "groups": "group",
    "pools": "pool",
    "mode": "modes",
    **dict.fromkeys(["qty", "qty.", "quantity"], "count"),
    **dict.fromkeys(["lambda", "λ"], "failure_rate"),
    **dict.fromkeys(["mu", "μ", "\N{MICRO SIGN}"], "repair_rate"),
    "mtbf": "mttf",
}
# Any other value is a number or a constant expression.
_WORDS = ("name", "order", "start_when", "fails", "also_fails", "components", "per_copy")
_WORDS_OF_RATES = ("failure_factor", "repair_factor", "failure_law", "repair_law")
_TIMES = ("mttf", "mttr", "test_interval", "first_test", "partial_test_interval")
_BARE_POINT = re.compile(
    r"^([ \t]*[\w-]+[ \t]*=[ \t]*[-+]?)(\.\d+|\d+\.)((?:[eE][-+]?\d+)?[ \t]*(?:#.*)?)$", re.M
)
_BARE_NUMERAL = re.compile(
    r"^([ \t]*[\w-]+[ \t]*=[ \t]*)([\d.]+ ?%|\d{1,3}(?: \d{3})+)([ \t]*(?:#.*)?)$", re.M
)
_CURLY = re.compile(r'^([^"\'#\n]*=[ \t]*)[“„]([^"\n“”]*)[”“]([ \t]*(?:#.*)?)$', re.M)
_TRUTH = re.compile(r"^([ \t]*[\w-]+[ \t]*=[ \t]*)(true|false)\b", re.M | re.I)
_HINTS = {
    r"=\s*\d+,\d": "write decimals with a point",
    r"^[\w -]+=\s*(?!true|false)([^\W\d]|\(|[-+.\deE]+\s*[*/a-z])": (
        "put text or a formula in quotes"
    ),
}


def read(text: str, constants: Mapping[str, Any], folder: Path = Path()) -> System:
    document = _keyed(_parsed(text), _KEYS, lines := _Lines(text), 0)
    for key in _LEADING:
        if key not in document and (place := lines.of(key)) != key:
            raise InputError(f"{place}: {key} must stand before the first [table]")
    if "down" not in document:
        raise InputError('the key down is missing: write down = "..." before the first [table]')
    with located(lines.of("time_unit")):
        units.hours_in(unit := document.get("time_unit", "h"))
    known = _constants(_table(document, "constants"), constants, unit)

    assumed = dict[str, str]()  # each with the first place

    def part(kind: Any, table: Any, lines: _Lines, start: int, place: object = "") -> Any:
        made = _part(kind, table, known, unit, lines, start)
        for assumption in _assumptions(table, made, unit) if kind is Component else ():
            assumed.setdefault(assumption, f"{place}{place and ': '}line {start}")
        return made

    def parts(key: str, kind: Any) -> list[Any]:
        tables = document.get(key, [])
        tables = [tables] if isinstance(tables, dict) else tables
        if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
            raise InputError(f"{lines.of(key)}: write each {key} as a [[{key}]] table")
        return [part(kind, table, lines, lines.header(key, i)) for i, table in enumerate(tables)]

    components, repairs = parts("component", Component), parts("repair", Repair)
    if len(repairs) > 1:
        raise InputError(
            f"line {lines.header('repair', 1)}: there can be only one [repair]; use [[team]]"
        )
    firsts = dict[str, int]()
    for i, name in enumerate(x.name for x in components):
        if firsts.setdefault(name, i) < i:
            raise InputError(
                f"{lines.of('name', lines.header('component', i))}: "
                f'two components are named "{name}"'
            )
    if (table := document.get("component_table")) is not None:
        if not isinstance(table, str):
            raise InputError(
                f"{lines.of('component_table')}: give the name of a CSV file in quotes"
            )
        path, no_lines = folder / table, _Lines("")
        for line, row in component_table.rows(path):
            with located(path):
                components.append(part(Component, row, no_lines, line, path))
    for assumption, place in assumed.items():
        warnings.warn(f"{place}: {assumption}", SparseZVWarning, stacklevel=2)
    causes, flag = parts("common_cause", CommonCause), document.get("fail_while_down", True)
    teams, groups, pools = parts("team", Team), parts("group", Group), parts("pool", Pool)
    try:
        return System(
            components,
            document["down"],
            repair=repairs[0] if repairs else Repair(),
            common_causes=causes,
            fail_while_down=evaluate(parse(flag), known) if isinstance(flag, str) else flag,
            labels=_table(document, "labels"),
            rewards=_table(document, "rewards"),
            constants=known,
            teams=teams,
            groups=groups,
            pools=pools,
            time_unit=unit,
        )
    except InputError as error:
        subject = re.match(r'(?:label|reward) "(.*?)"|(\w+)', str(error))
        place = lines.of(subject[1] or subject[2]) if subject else ""
        raise InputError(f"{place}: {error}" if place.startswith("line") else str(error)) from None


def _assumptions(table: Mapping[str, Any], made: Component | Mode, unit: str) -> Iterator[str]:
    """What was taken for granted of keys that handbooks use in more than one way."""
    given = {key.strip().lower(): value for key, value in table.items()}
    if "mtbf" in given and made.repair_rate:
        yield (
            "MTBF is taken as the mean time to failure, without the repair; "
            "if it includes that, subtract the MTTR, and either way call it MTTF"
        )
    if "count" in map(_SYNONYMS.get, given) and isinstance(made, Component) and made.spares:
        yield "the quantity is taken as the units in service, without the spares; call it count"
    if any(re.fullmatch(r"[-+.\deE]+", str(given.get(key))) for key in ("lambda", "λ")):
        yield f"lambda has no unit, and is taken as failures per {unit}; give it one, such as /h"
    modes = zip(
        given.get("mode") or given.get("modes") or (), getattr(made, "modes", ()), strict=True
    )
    for own, mode in modes:
        yield from _assumptions(own, mode, unit)


def _parsed(text: str) -> dict[str, Any]:
    """TOML is stricter than people are about ``.5``, ``99%``, ``True`` and the shape of quotes."""
    text = _BARE_NUMERAL.sub(r'\1"\2"\3', text)
    text = _BARE_POINT.sub(
        lambda m: m[1] + (f"0{m[2]}" if m[2][0] == "." else f"{m[2]}0") + m[3], text
    )
    text = _TRUTH.sub(lambda m: m[1] + m[2].lower(), _CURLY.sub(r'\1"\2"\3', text))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, ValueError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        hint = next((f"; {x}" for typo, x in _HINTS.items() if re.search(typo, shown)), "")
        raise InputError(f"this is not valid TOML: {error}{shown and ': '}{shown}{hint}") from None
    except RecursionError:
        raise InputError("the file is nested too deeply") from None


class _Lines:
    """Where keys stand, which the parser does not say."""

    def __init__(self, text: str) -> None:
        self._lines, self._found = text.split("\n"), dict[str, list[int]]()

    def _matching(self, pattern: str, after: int, index: int = 0) -> int:
        """The line of the match with this index, from the line `after` on; or 0."""
        if pattern not in self._found:
            match, lines = re.compile(pattern, re.I).match, enumerate(self._lines, 1)
            self._found[pattern] = [i for i, x in interruptible(lines, "reading keys") if match(x)]
        found = self._found[pattern]
        return found[at] if (at := bisect_left(found, after) + index) < len(found) else 0

    def header(self, key: str, index: int, after: int = 0) -> int:
        return self._matching(rf"\s*\[+\s*{key.replace('_', '[-_ ]')}s?\s*\]", after, index)

    def of(self, key: str, after: int = 0) -> str:
        spellings = [key, *(x for x, y in _SYNONYMS.items() if y == key and x not in _KEYS)]
        spelling = f"(?:{'|'.join(map(re.escape, spellings)).replace('_', '[-_]')})"
        line = self._matching(rf"[\s\[\"']*{spelling}[\"'\s]*[=\]]", after) or after
        return f"line {line}" if line else key


def _keyed(
    table: Mapping[str, Any], known: Iterable[str], lines: _Lines, after: int
) -> dict[str, Any]:
    result, known = {}, list(known)
    for given, value in table.items():
        key = re.sub(r"[- ]", "_", given.strip().lower())
        key = key if key in known else _SYNONYMS.get(key, key)
        if key in known and key not in result:
            result[key] = value
            continue
        with located(lines.of(given, after)):
            if key in _LEADING + _NEWER_LEADING and key not in known:
                raise InputError(f"{given} must stand before the first [table]")
            if key not in known:
                raise unknown("key", given, known)
            raise InputError(f"{key} is given twice")
    return result


def _table(document: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := document.get(key, {}), dict):
        raise InputError(f"{key} must be a table, written [{key}]")
    return table


def _constants(table: Mapping[str, Any], given: Mapping[str, Any], unit: str) -> dict[str, Any]:
    """Given values replace the file's. A constant may be an expression in the others."""
    written, values = {}, {**table, **given}
    for name, value in values.items():
        with located(f"constant {name}"):
            if not isinstance(value, str | int | float):
                raise InputError(f"expected a number, not {value!r}")
            written[name] = units.quantity(value, unit, values) if isinstance(value, str) else value
    for name in written.keys() & set(_NEWER_LEADING):
        if isinstance(x := written[name], Expression) and not x.names() <= written.keys():
            raise InputError(f"{name} must stand before the first [table]")
    for name, value in written.items():
        checkpoint(f"reading the constant {name}")
        with located(f"constant {name}"):
            written[name] = value if isinstance(value, int | float) else constant(value, written)
    return written


@cache
def _keys_of(kind: type) -> Mapping[str, Parameter]:
    return signature(kind).parameters


def _part(
    kind: Any,
    table: Mapping[str, Any],
    constants: Mapping[str, Any],
    unit: str,
    lines: _Lines,
    start: int,
) -> Any:
    checkpoint(f"reading line {start:,}")
    keys = _keys_of(kind)
    values = _keyed(table, keys, lines, start)
    owner = f' ({kind.__name__.lower()} "{values["name"]}")' if "name" in values else ""
    if modes := values.get("modes"):
        if not (isinstance(modes, list) and all(isinstance(x, dict) for x in modes)):
            raise InputError(f"{lines.of('modes', start)}: write each mode as [[component.mode]]")
        values["modes"] = [
            _part(
                Mode, x, constants, unit, lines, lines.header(r"component\.mode", i, start) or start
            )
            for i, x in enumerate(modes)
        ]
    for key, value in values.items():
        if isinstance(value, str) and key not in _WORDS + _WORDS_OF_RATES:
            with located(f'{lines.of(key, start)}{owner}: {key} "{value[:40]}"'):
                power = 1 if key in _TIMES else -1 if key.endswith("rate") else 0
                values[key] = constant(units.quantity(value, unit, constants, power), constants)
        elif isinstance(value, str) and key == "order":
            values[key] = value.strip().lower()
    try:
        if missing := [x for x in keys if keys[x].default is Parameter.empty and x not in values]:
            raise InputError(f"the key {missing[0]} is missing")
        return kind(**values)
    except InputError as error:
        key = "order" if "order" in str(error).split() else str(error).split()[0].rstrip(":")
        raise InputError(f"{lines.of(key, start)}{owner}: {error}") from None
