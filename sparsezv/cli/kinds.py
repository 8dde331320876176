"""Telling the kinds of model apart, without importing those that are not in use."""

import sys
from typing import TYPE_CHECKING, TypeGuard

if TYPE_CHECKING:
    from sparsezv.models.components.system import System
    from sparsezv.models.trees.tree import FaultTree


def _is_a(model: object, module: str, name: str) -> bool:
    """A class that was never imported has no instances."""
    return isinstance(model, getattr(sys.modules.get(module), name, ()))


def is_system(model: object) -> TypeGuard["System"]:
    return _is_a(model, "sparsezv.models.components.system", "System")


def is_tree(model: object) -> TypeGuard["FaultTree"]:
    return _is_a(model, "sparsezv.models.trees.tree", "FaultTree")
