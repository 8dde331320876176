"""What is asked of a model when nothing else is. Help shows it, so nothing is imported here."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparsezv.models.components.system import System
    from sparsezv.models.trees.tree import FaultTree

#: What an engineer asks of a component model.
ENGINEERING = {
    "mean time to failure": 'T=? [ F "down" ]',
    "unavailability": 'S=? [ "down" ]',
    "failure before return": 'P=? [ X (!"new" U "down") ]',
    "unreliability": 'P=? [ F<=T "down" ]',
}
_MOST_LABELS = 5


def of_a_system(system: "System", timed: bool) -> dict[str, str]:
    names = ("unavailability", "unreliability") if system._state.tests else ENGINEERING
    return {name: ENGINEERING[name] for name in names if timed or name != "unreliability"}


def of_a_tree(tree: "FaultTree", timed: bool) -> dict[str, str]:
    """Where no event has a lifetime, the probability of failure does not depend on time."""
    from sparsezv.models.trees.graph import EVENT

    events = [tree._system[name].event for name in tree._system.of_kind(EVENT)]
    is_timeless = all(x._is_markov and not x._rate for x in events)
    wanted = {
        "unreliability": ('P=? [ F<=T "failed" ]', timed),
        "chance of failure": ('P=? [ F "failed" ]', is_timeless and not timed),
        "mean time to failure": ('T=? [ F "failed" ]', True),
        "unavailability": ('S=? [ "failed" ]', tree._is_repairable),
    }
    return {name: text for name, (text, applies) in wanted.items() if applies}


def of_labels(labels: list[str]) -> dict[str, str]:
    names = [name for name in labels if '"' not in name and name != "deadlock"][:_MOST_LABELS]
    forms = {
        "chance of reaching": 'P=? [ F "{}" ]',
        "mean time to": 'T=? [ F "{}" ]',
        "long-run share of": 'S=? [ "{}" ]',
    }
    return {f"{words} {name}": form.format(name) for name in names for words, form in forms.items()}
