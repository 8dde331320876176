"""A fault tree, or the rule of a system, as SVG. It grows to the right, so that each name has a
line to itself.

An element is written out where it first appears. Dependencies, restrictions and inspections that
are no gate's input follow below the tree.
"""

from collections import deque
from dataclasses import dataclass, field
from html import escape

from sparsezv.expressions.operators import COMPARISONS
from sparsezv.expressions.syntax import OF_COMPONENTS, Expression
from sparsezv.models.components.rule_syntax import COUNTS
from sparsezv.models.components.system import System
from sparsezv.models.trees.elements import ATTRIBUTES, BasicEvent, Element, Gate
from sparsezv.models.trees.tree import FaultTree
from sparsezv.runtime.display import printable

_ROW, _LETTER, _GAP, _SYMBOL = 26, 7.3, 26, 22  # pixels; a 12px monospace letter is about 7.2 wide
_MOST_SHOWN, _DEEPEST, _LONGEST = 400, 30, 40  # nodes, levels, letters: chosen for legibility
_STYLE = (
    "text{font:12px monospace;fill:#1c2430}.note{fill:#566173}path{fill:none;stroke:#8a94a3}"
    ".static{fill:#dce9f8;stroke:#1f5fa8}.dynamic{fill:#fbe6cf;stroke:#d9730d}"
    ".event{fill:#fff;stroke:#1c2430}.again{fill:#fff;stroke:#8a94a3}"
)
#: The usual symbols, turned to have their output on the left.
_AND, _OR = "m18-8h-9a8 8 0 0 0 0 16h9z", "m19-8q-13 0-19 8q6 8 19 8q-6-8 0-16z"
_BOX, _CIRCLE, _TRANSFER = "m1-8h17v16h-17z", "m1 0a8 8 0 0 0 16 0a8 8 0 0 0-16 0z", "m1 0l16-8v16z"


@dataclass
class _Shown:
    name: str
    note: str
    shape: str
    style: str
    depth: int
    children: "list[_Shown]" = field(default_factory=list)

    @property
    def width(self) -> float:
        return _SYMBOL + _LETTER * (len(self.name) + 1 + len(self.note))


def _described(element: Element, depth: int, is_new: bool) -> _Shown:
    name = printable(element.name)
    name = name if len(name) <= _LONGEST else name[: _LONGEST - 3] + "..."
    if not is_new:
        return _Shown(name, "(shared)", _TRANSFER, "again", depth)
    if isinstance(element, BasicEvent):
        plain = vars(BasicEvent("plain", weibull=(1, 1)))
        given = {x: y for x, y in vars(element).items() if y is not None and x != "name"}
        words = [f"{y}={given[x]:g}" for x, y in ATTRIBUTES.items() if given.get(x) != plain[x]]
        words += [f"{x}{given[x]}" for x in ("weibull", "lognormal") if x in given]
        return _Shown(name, " ".join(words), _CIRCLE, "event", depth)
    family, votes, *_ = element._meaning
    shape = _OR if (family, votes) == ("vote", 1) or family == "por" else _BOX
    shape = _AND if family in ("vote", "pand") and votes is None else shape
    return _Shown(name, element.kind, shape, "static" if family == "vote" else "dynamic", depth)


def _unfolded(tree: FaultTree) -> list[_Shown]:
    """The tree unfolded breadth first, up to `_MOST_SHOWN` nodes."""
    elements = {x.name: x for x in tree.elements}
    inputs = {name for x in tree.elements if isinstance(x, Gate) for name in x.inputs}
    loose = [x.name for x in tree.elements if isinstance(x, Gate) and x.name not in inputs]
    roots, seen, count = list[_Shown](), set[str](), 0
    for root in dict.fromkeys([tree.top, *loose]):
        if count >= _MOST_SHOWN:
            return [*roots, _Shown("", "and more", _TRANSFER, "again", 0)]
        roots.append(_described(elements[root], 0, root not in seen))
        waiting = deque([(roots[-1], elements[root])] * (root not in seen))
        seen.add(root)
        while waiting:
            shown, element = waiting.popleft()
            names = element.inputs if isinstance(element, Gate) else ()
            room = max(_MOST_SHOWN - count, 0) * (shown.depth < _DEEPEST)
            for name in names[:room]:
                shown.children.append(_described(elements[name], shown.depth + 1, name not in seen))
                waiting += [(shown.children[-1], elements[name])] * (name not in seen)
                seen.add(name)
            count += len(shown.children)
            if names[room:]:
                shown.note += f" (+{len(names) - room} not shown)"
    return roots


def _of_a_rule(system: System, node: Expression, depth: int) -> _Shown:
    def gate(
        name: str, shape: str, inputs: tuple[Expression, ...], style: str = "static"
    ) -> _Shown:
        shown = [_of_a_rule(system, x, depth + 1) for x in inputs[:_LONGEST]]
        note = f"(+{len(inputs) - len(shown)} not shown)" * (len(inputs) > len(shown))
        return _Shown(name, note, shape, style, depth, shown)

    if node.op in ("label", "name") and node.value in system.labels:
        return gate(printable(node.value), _BOX, (system.conditions[node.value],))
    if node.op in ("&", "|"):
        return gate(*(("and", _AND) if node.op == "&" else ("or", _OR)), _terms(node, node.op))
    if node.op == "!":
        return gate("not", _BOX, node.args)
    if node.args and (count := node.args[0]).op in COUNTS:
        names = {x.args[0].value for x in count.nodes() if x.op in OF_COMPONENTS}
        groups = [x for x in system._state.groups if names & set(x.components)]
        among = f" of {groups[0].count} x {printable(groups[0].name)}" if len(groups) == 1 else ""
        least = "any" if node.args[1].value == 1 else f"at least {node.args[1]}"
        return gate(("all" if node.op == "<" else least) + among, _BOX, count.args, "dynamic")
    named = {x.args[0].value.partition(".")[0] for x in node.nodes() if x.op in OF_COMPONENTS}
    units = [x.units for x in system.components if {x.name} == named and x.units > 1]
    text = printable(str(node)[1:-1] if node.op in COMPARISONS else str(node))
    text = text if len(text) <= 2 * _LONGEST else text[: 2 * _LONGEST - 3] + "..."
    return _Shown(text, "".join(f"({x} units)" for x in units), _CIRCLE, "event", depth)


def _terms(node: Expression, op: str) -> tuple[Expression, ...]:
    return tuple(y for x in node.args for y in _terms(x, op)) if node.op == op else (node,)


def svg(model: FaultTree | System) -> bytes:
    if isinstance(model, System):
        rule = _of_a_rule(model, model.conditions["down"], 1)
        roots = [_Shown("down", "", _BOX, "event", 0, [rule])]
    else:
        roots = _unfolded(model)
    parts, rows, right = list[str](), 0.0, 0.0

    def place(shown: _Shown, x: float) -> float:
        """Return its height, which is halfway between those of its outer inputs."""
        nonlocal rows, right
        fork = x + shown.width + 4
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
