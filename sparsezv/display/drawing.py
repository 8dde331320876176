"""A fault tree, or the rule of a system, as diagrams in SVG. They grow to the right, so that each
name has a line to itself.

An element is written out where it first appears. Dependencies, restrictions and inspections that
are no gate's input follow below the tree. What does not fit on a page is cut, at every label of a
system and at as few levels of gates as will do. A transfer symbol then names another diagram.
"""

from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from itertools import count
from typing import NamedTuple

from sparsezv.expressions.operators import COMPARISONS
from sparsezv.expressions.syntax import OF_COMPONENTS, Expression
from sparsezv.models.components.rule_syntax import COUNTS
from sparsezv.models.components.system import System
from sparsezv.models.trees.elements import ATTRIBUTES, BasicEvent, Element, Gate
from sparsezv.models.trees.tree import FaultTree
from sparsezv.runtime.display import printable

_ROW, _LETTER, _GAP, _SYMBOL = 21, 7.3, 22, 22  # pixels; a 12px monospace letter is about 7.2 wide
#: A4 within its margins is 673 by 1,002 pixels. This much, shrunk to that width, has letters of 7.5
#: points, and leaves room for a heading.
_PAGE_WIDTH, _PAGE_ROWS = 800, 32
_MOST_SHOWN, _DEEPEST, _LONGEST = 1000, 30, 40  # nodes, levels, letters: more would not be read
_CONTINUED = "(continued)"
_STYLE = (
    "text{font:12px monospace;fill:#1c2430}.note{fill:#566173}path{fill:none;stroke:#8a94a3}"
    ".static{fill:#dce9f8;stroke:#1f5fa8}.dynamic{fill:#fbe6cf;stroke:#d9730d}"
    ".event{fill:#fff;stroke:#1c2430}.again{fill:#fff;stroke:#8a94a3}"
)
#: The usual symbols, turned to have their output on the left.
_AND, _OR = "m18-8h-9a8 8 0 0 0 0 16h9z", "m19-8q-13 0-19 8q6 8 19 8q-6-8 0-16z"
_BOX, _CIRCLE, _TRANSFER = "m1-8h17v16h-17z", "m1 0a8 8 0 0 0 16 0a8 8 0 0 0-16 0z", "m1 0l16-8v16z"


class Diagram(NamedTuple):
    """`alike` describes each other one of the same shape, which is not drawn."""

    name: str
    svg: bytes
    alike: list[str]


@dataclass
class _Shown:
    name: str
    note: str
    shape: str
    style: str
    children: "list[_Shown]" = field(default_factory=list)
    is_label: bool = False

    @property
    def text(self) -> str:
        return f"{self.name} {self.note}".strip()

    @property
    def width(self) -> float:
        return _SYMBOL + _LETTER * len(self.text) + 8

    def size(self) -> tuple[float, int]:
        """With its inputs, in pixels and rows."""
        widths, rows = zip((-_GAP, 0), *(x.size() for x in self.children), strict=True)
        return self.width + _GAP + max(widths), sum(rows) or 1

    def nodes(self) -> "Iterator[_Shown]":
        yield self
        yield from (y for x in self.children for y in x.nodes())


def _short(text: str, most: int = _LONGEST) -> str:
    return text if len(text := printable(text)) <= most else text[: most - 3] + "..."


def _described(element: Element, is_new: bool) -> _Shown:
    name = _short(element.name)
    if not is_new:
        return _Shown(name, "(shared)", _TRANSFER, "again")
    if isinstance(element, BasicEvent):
        plain = vars(BasicEvent("plain", weibull=(1, 1)))
        given = {x: y for x, y in vars(element).items() if y is not None and x != "name"}
        words = [f"{y}={given[x]:g}" for x, y in ATTRIBUTES.items() if given.get(x) != plain[x]]
        words += [f"{x}{given[x]}" for x in ("weibull", "lognormal") if x in given]
        return _Shown(name, " ".join(words), _CIRCLE, "event")
    family, votes, *_ = element._meaning
    shape = _OR if (family, votes) == ("vote", 1) or family == "por" else _BOX
    shape = _AND if family in ("vote", "pand") and votes is None else shape
    return _Shown(name, element.kind, shape, "static" if family == "vote" else "dynamic")


def _unfolded(tree: FaultTree) -> list[_Shown]:
    """The tree unfolded breadth first, up to `_MOST_SHOWN` nodes."""
    elements = {x.name: x for x in tree.elements}
    inputs = {name for x in tree.elements if isinstance(x, Gate) for name in x.inputs}
    loose = [x.name for x in tree.elements if isinstance(x, Gate) and x.name not in inputs]
    roots, seen, total = list[_Shown](), set[str](), 0
    for root in dict.fromkeys([tree.top, *loose]):
        if total >= _MOST_SHOWN:
            return [*roots, _Shown("", "and more", _TRANSFER, "again")]
        roots.append(_described(elements[root], root not in seen))
        waiting = deque([(roots[-1], elements[root], 0)] * (root not in seen))
        seen.add(root)
        while waiting:
            shown, element, depth = waiting.popleft()
            names = element.inputs if isinstance(element, Gate) else ()
            room = max(_MOST_SHOWN - total, 0) * (depth < _DEEPEST)
            for name in names[:room]:
                shown.children.append(_described(elements[name], name not in seen))
                waiting += [(shown.children[-1], elements[name], depth + 1)] * (name not in seen)
                seen.add(name)
            total += len(shown.children)
            if names[room:]:
                shown.note += f" (+{len(names) - room} not shown)"
    return roots


def _of_a_rule(system: System, node: Expression, seen: set[str]) -> _Shown:
    """`seen` gathers the labels that are written out."""

    def gate(kind: str, shape: str, inputs: Sequence[Expression], style: str = "static") -> _Shown:
        shown = [_of_a_rule(system, x, seen) for x in inputs[:_MOST_SHOWN]]
        kind += f" (+{len(inputs) - len(shown)} not shown)" * (len(inputs) > len(shown))
        return _Shown("", kind, shape, style, shown)

    if node.op in ("label", "name") and node.value in system.labels:
        return _of_a_label(system, node.value, seen)
    if node.op in ("&", "|"):
        return gate(*(("and", _AND) if node.op == "&" else ("or", _OR)), _terms(node, node.op))
    if node.op == "!":
        return gate("not", _BOX, node.args)
    if node.args and (votes := node.args[0]).op in COUNTS:
        names = {x.args[0].value for x in votes.nodes() if x.op in OF_COMPONENTS}
        groups = [x for x in system._state.groups if names & set(x.components)]
        among = f" of {groups[0].count} x {printable(groups[0].name)}" if len(groups) == 1 else ""
        least = "any" if node.args[1].value == 1 else f"at least {node.args[1]}"
        return gate(("all" if node.op == "<" else least) + among, _BOX, votes.args, "dynamic")
    named = {x.args[0].value.partition(".")[0] for x in node.nodes() if x.op in OF_COMPONENTS}
    units = [x.units for x in system.components if {x.name} == named]
    text = str(node)[1:-1] if node.op in COMPARISONS else str(node)
    if units == [1] and text.partition(")")[2] in (" > 0", " = 1", " == 1", " >= 1"):
        text = node.args[0].args[0].value if node.args[0].op == "failed" else text
    note = "".join(f"({x} units)" for x in units if x > 1)
    return _Shown(_short(text, 2 * _LONGEST), note, _CIRCLE, "event")


def _of_a_label(system: System, name: str, seen: set[str]) -> _Shown:
    if name in seen:
        return _Shown(_short(name), "", _TRANSFER, "again")
    seen.add(name)
    rule = _of_a_rule(system, system.conditions[name], seen)
    rule = _Shown("", "", _BOX, "static", [rule]) if rule.name else rule
    return replace(rule, name=_short(name), is_label=True)


def _terms(node: Expression, op: str) -> tuple[Expression, ...]:
    return tuple(y for x in node.args for y in _terms(x, op)) if node.op == op else (node,)


def _fits(roots: Sequence[_Shown]) -> bool:
    widths, rows = zip(*(x.size() for x in roots), strict=True)
    return max(widths) <= _PAGE_WIDTH and sum(rows) <= _PAGE_ROWS


def _down_to(root: _Shown, levels: int, cut: list[_Shown]) -> _Shown:
    """Labels, and the gates on the last level, become transfers. They are added to `cut`."""
    children = []
    for x in root.children:
        if x.children and (x.is_label or levels == 1):
            cut.append(x)
            children.append(_Shown(x.name or "G000", "", _TRANSFER, "again"))
        else:
            children.append(_down_to(x, levels - 1, cut))
    return replace(root, children=children)


def _pages(roots: Sequence[_Shown]) -> Iterator[_Shown]:
    """Breadth first. A gate without a name gets a number, if it is cut off."""
    waiting, numbers = deque(roots), count(1)
    while waiting:
        root, cut = waiting.popleft(), list[_Shown]()
        if more := root.children[_PAGE_ROWS:]:
            waiting.appendleft(replace(root, children=more, note=_CONTINUED))
            root = replace(root, children=root.children[:_PAGE_ROWS])
        levels = next((x for x in range(_DEEPEST, 1, -1) if _fits([_down_to(root, x, [])])), 1)
        _down_to(root, levels, cut)
        for x in cut:
            x.name = x.name or f"G{next(numbers)}"
        waiting += cut
        yield _down_to(root, levels, [])


def diagrams(model: FaultTree | System) -> list[Diagram]:
    """The first has the top event."""
    roots = [_of_a_label(model, "down", set())] if isinstance(model, System) else _unfolded(model)
    if _fits(roots):
        return [Diagram(roots[0].name, _svg(roots), [])]
    by_shape = dict[Hashable, list[_Shown]]()
    for root in _pages(roots):
        gates = ((x.note, len(x.children)) if x.children else x.shape for x in root.nodes())
        is_whole = 0 < len(root.children) < _PAGE_ROWS and root.note != _CONTINUED
        by_shape.setdefault(tuple(gates) if is_whole else id(root), []).append(root)
    return [
        Diagram(first.name, _svg([first]), [_in_words(x) for x in others])
        for first, *others in by_shape.values()
    ]


def _in_words(other: _Shown) -> str:
    """With its named inputs, from top to bottom."""
    inputs = (x.name if x.children else x.text for x in list(other.nodes())[1:] if x.name)
    return f"{other.name} likewise, of {', '.join(inputs)}."


def _svg(roots: Sequence[_Shown]) -> bytes:
    parts, rows, right = list[str](), 0.0, 0.0

    def place(shown: _Shown, x: float) -> float:
        """Return its height, which is halfway between those of its outer inputs."""
        nonlocal rows, right
        fork = x + shown.width
        heights = [place(child, fork + _GAP) for child in shown.children]
        rows, right = rows + (not heights), max(right, fork)
        y = (heights[0] + heights[-1]) / 2 if heights else _ROW * (rows - 0.4)
        parts.extend(f'<path d="M{fork:.0f} {y:.0f}h10V{to:.0f}h{_GAP - 9}"/>' for to in heights)
        parts.append(
            f'<path class="{shown.style}" d="M{x:.0f} {y:.0f}{shown.shape}"/>'
            f'<text x="{x + _SYMBOL + 2:.0f}" y="{y + 4:.0f}">{escape(shown.name)} '
            f'<tspan class="note">{escape(shown.note)}</tspan></text>'
        )
        return y

    for root in roots:
        place(root, 4)
        rows += 0.4
    width, height = f"{right + 8:.0f}", f"{_ROW * rows:.0f}"
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size}><style>{_STYLE}</style>'
    return f"{head}{''.join(parts)}</svg>".encode()
