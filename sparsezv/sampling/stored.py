"""Reading samplers that a release has pickled with the earlier names of their attributes."""

from typing import Any

_NOW = {
    "chance": "prob",
    "legs": "terms",
    "_chances": "_probs",
    "_haste": "_extra_rate",
    "_home": "_regen",
    "_homes": "_regens",
    "_must_get_home": "_must_regenerate",
    "_offers": "_thinning",
    "_route": "_phased",
}


class Stored:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_NOW.get(name, name): x for name, x in state.items()})
