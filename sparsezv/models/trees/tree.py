"""`FaultTree`, and the part of it that a property depends on."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from sparsezv import measures
from sparsezv.chain import Chain, Kind
from sparsezv.errors import InputError, located, unknown
from sparsezv.exact.schedule import Schedule
from sparsezv.expressions.syntax import Expression, parse
from sparsezv.models.unbuilt import Size, Unbuilt
from sparsezv.properties.formulas import Formula
from sparsezv.properties.syntax import Context
from sparsezv.statespace import needs
from sparsezv.statespace.program import Program

from .elements import BasicEvent, Element, Gate
from .graph import EVENT, VOTE, Graph, Node
from .lowered import Lowered
from .lowering import Form, combinations_of
from .modules import cut
from .structure import graph_of

if TYPE_CHECKING:
    from sparsezv.studies.ranking import Ranked

#: Combinations of the events up to which the chain has a label for every element. Each label keeps
#: states apart that would else be merged, which a chain of this size can afford.
_ALL_LABELS = 2**16
_TOP = "failed", "down"


@dataclass(frozen=True, eq=False, repr=False)
class FaultTree(Unbuilt):
    """Gates and basic events under a `top` event, in the order of a Galileo file.

    The labels "failed" and "down" hold while the top event does, and each element's name while
    that element is down.

    Parameters
    ----------
    labels
        More labels: for each name, a condition on the elements.
    constants
        Numbers that properties can use.

    Examples
    --------
    >>> pumps = [zv.BasicEvent(name, failure_rate=0.5) for name in ("main", "spare")]
    >>> tree = zv.FaultTree("no flow", [zv.Gate("no flow", "csp", ["main", "spare"]), *pumps])
    >>> round(zv.solve(tree, 'P=? [ F<=2 "failed" ]').value, 6)  # 1 - 2 / e
    0.264241
    >>> tree.cut_sets(time=2).rows[0].events
    ('main', 'spare')
    """

    top: str
    elements: Sequence[Element]
    _: KW_ONLY
    labels: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    _lines: Mapping[str, int] = field(default_factory=dict)
    _path: str = ""
    _language: ClassVar[str] = "fault tree"
    _form: Form = Form()  # noqa: RUF009 (immutable)
    _structure: tuple[Graph, dict[str, str]] = field(init=False)

    def __post_init__(self) -> None:
        if isinstance(self.elements, str) or not isinstance(self.elements, Iterable):
            raise InputError(
                f"elements must be a list of gates and events, not {self.elements!r:.60}"
            )
        object.__setattr__(self, "elements", tuple(self.elements))
        object.__setattr__(self, "_structure", graph_of(self.top, self.elements, self._lines))

    @property
    def _graph(self) -> Graph:
        return self._structure[0]

    @property
    def _nodes(self) -> dict[str, str]:
        """For each label that stands for an element."""
        return {x: y for x, y in self._structure[1].items() if x not in self.labels}

    @cached_property
    def _system(self) -> Graph:
        return self._graph.part(self._structure[1]["failed"])

    @property
    def _is_repairable(self) -> bool:
        return bool(self._system.recovering)

    def cut_sets(self, n: int = 10, time: float | None = None) -> "Ranked":
        """The `n` most probable minimal cut sets, with their probabilities and shares at `time`.

        By default that is the long run under repair, and otherwise the mean time to failure.
        """
        from sparsezv.studies.cut_sets import cut_sets

        return cut_sets(self, n, time)

    def importance(self, time: float | None = None) -> "Ranked":
        """How much each event matters to the top; `time` as for `cut_sets`."""
        from sparsezv.studies.cut_sets import importance

        return importance(self, time)

    def _gate_for(self, states: Any) -> tuple[Graph, str, bool] | None:
        """For elements that are joined by & and | alone, or the negation of such: a tree, its root,
        and whether the states are those in which the root is down."""
        if (condition := self._written_out(states)) is None:
            return None
        is_down, names, nodes = True, self._nodes, dict(self._graph.nodes)
        while condition.op == "!":
            is_down, condition = not is_down, condition.args[0]
        if not all(
            x.op in ("&", "|") or (x.op == "label" and x.value in names) for x in condition.nodes()
        ):
            return None

        def node_for(x: Expression) -> str:
            if x.op == "label":
                return names[x.value]
            children = tuple(dict.fromkeys(map(node_for, x.args)))
            votes = 1 if x.op == "|" else len(children)
            nodes[name := f'"{len(nodes)}'] = Node(VOTE, children, votes)
            return name

        root = node_for(condition)
        return Graph(nodes).part(root), root, is_down

    def _written_out(self, states: Any, within: tuple[str, ...] = ()) -> Expression | None:
        """With an element's label for each name that stands for one. None for a list of states."""
        if isinstance(states, str):
            is_label = states in self._structure[1] or states in self.labels
            states = Expression("label", value=states) if is_label else parse(states)
        if not isinstance(states, Expression):
            return None
        if states.args:
            return replace(
                states, args=tuple(self._written_out(x, within) or x for x in states.args)
            )
        name = states.value
        if states.op != "label" and (states.op != "name" or name in self.constants):
            return states
        if name in within:
            raise InputError(f'"{name}" is defined in terms of itself')
        if name in self.labels:
            return self._written_out(self.labels[name], (*within, name))
        if name not in self._structure[1] and name != "init":
            raise unknown(states.op, name, self._labels)
        return Expression("label", value=name)

    def _mentioned(self, measure: measures.Measure | Formula) -> set[str]:
        """The elements that a measure asks about. "init" and a list of states ask about all."""
        given: list[Any] = [measure.expression] if isinstance(measure, Formula) else []
        for query in needs.queries_of(measure):
            given += [
                getattr(query.measure, x, None) for x in ("target", "avoid", "states", "stop")
            ]
        conditions = [self._written_out(x) for x in given if x is not None]
        names = set[str]().union(*(x.names("label") if x else {"init"} for x in conditions))
        return set(self._chain_labels) | names - {"init"} if "init" in names else names

    def _part(self, measure: measures.Measure | Formula) -> Lowered:
        """Only the elements that the measure mentions matter, unless it counts steps or holds
        arrays."""
        if needs.holds_arrays(measure):
            return self._complete
        if needs.counts_steps(measure):
            return self._lowered({*_TOP, *self._mentioned(measure)}, every_step=True)
        return self._lowered(self._mentioned(measure) or _TOP)

    @cached_property
    def _parts(self) -> dict[Any, Lowered]:
        return {}

    def _lowered(self, labels: Iterable[str], **changes: bool) -> Lowered:
        nodes = {name: self._structure[1][name] for name in sorted(labels)}
        if (key := (tuple(nodes), form := self._form._replace(**changes))) not in self._parts:
            known = {
                x: y
                for x, y in self.labels.items()
                if self._mentioned(measures.MeanTime(x)) <= nodes.keys()
            }
            graph = self._graph.part(*sorted(nodes.values()))
            self._parts[key] = Lowered(graph, nodes, form, self.constants, known)
        return self._parts[key]

    def _reordered(self) -> Unbuilt:
        return replace(self, _form=Form(shuffled=True))

    @cached_property
    def _chain_labels(self) -> list[str]:
        nodes = self._structure[1]
        wanted = [self._written_out(name) for name in self.labels]
        named = [name for x in wanted if x for name in x.names("label") if name in nodes]
        if combinations_of(self._system) > _ALL_LABELS:
            return [*_TOP, self.top, *named]
        return [*(name for name in nodes if nodes[name] in self._system.nodes), *named]

    @property
    def _complete(self) -> Lowered:
        with located(self._source):
            return self._lowered(self._chain_labels)

    @property
    def _program(self) -> Program:
        return self._complete._program

    @property
    def _size(self) -> Size:
        return self._complete._size

    @property
    def _schedule(self) -> Schedule | None:
        return self._complete._schedule

    @property
    def _no_chain(self) -> InputError | None:
        return self._complete._no_chain

    def _explored(self, hidden: bool, max_moves: float) -> Chain:
        chain = self._complete._explored(hidden, max_moves)
        self._complete._warn_of_order()
        return chain

    @property
    def _source(self) -> str:
        return self._path or "the tree"

    @property
    def _kind(self) -> Kind:
        return "ctmc"

    @property
    def _labels(self) -> Mapping[str, Any]:
        return {**self._structure[1], **self.labels}

    @property
    def _context(self) -> Context:
        return Context(self.constants, labels=self._labels)

    def _facts(self) -> dict[str, Any]:
        root = self._structure[1]["failed"]
        parts = cut(self._system, root, ever=False)
        modules = [name for name in parts.leaves if len(parts.graph.part(name).nodes) > 1]
        return {
            "kind": "ctmc",
            "top": self.top,
            "events": sum(isinstance(x, BasicEvent) for x in self.elements),
            "gates": dict(Counter(x.kind for x in self.elements if isinstance(x, Gate))),
            "repairable": self._is_repairable,
            "dynamic_modules": len(modules),
            "events_in_the_largest": max(
                (len(parts.graph.part(x).of_kind(EVENT)) for x in modules), default=0
            ),
            "labels": list(self._labels),
        }

    def __repr__(self) -> str:
        events = sum(isinstance(x, BasicEvent) for x in self.elements)
        return f'FaultTree("{self.top}", {len(self.elements) - events} gates, {events} events)'
