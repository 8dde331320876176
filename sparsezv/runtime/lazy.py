"""A package whose public names are imported when they are first used."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


class _Shortcuts:
    """Imports a module under a second name: a short one, as in ``from sparsezv.proposals import
    Crude``, or an earlier one, as in a pickle. Python asks only after finding no such file."""

    def __init__(self, homes: Mapping[str, str]) -> None:
        self._homes = {short: home for short, home in homes.items() if short != home}

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        if name in self._homes:
            return ModuleSpec(name, loader)
        if any(short.startswith(f"{name}.") for short in self._homes):
            return ModuleSpec(name, None, is_package=True)  # a package that is gone
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """A blank one will do, as it is replaced."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._homes[module.__name__])


def export(package: str, *, names: Mapping[str, Sequence[str]], modules: Mapping[str, str]) -> None:
    """`names` lists what `package` takes from each of its modules, and `modules` says where those
    are that it offers whole."""
    space = vars(sys.modules[package])
    homes = {name: home for home, its_names in names.items() for name in its_names}

    def find(name: str) -> Any:
        if name in modules:
            space[name] = import_module(f"{package}.{modules[name]}")
        elif name in homes:
            space[name] = getattr(import_module(f"{package}.{homes[name]}"), name)
        elif name.isidentifier() and name[0] != "_" and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        else:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return space[name]

    space.update(__getattr__=find, __dir__=lambda: sorted({*space, *homes, *modules}))
    alias(package, modules)


def alias(package: str, homes: Mapping[str, str]) -> None:
    """Make each key of `homes` importable from `package`, as the module that its value names."""
    shortcuts: Any = _Shortcuts({f"{package}.{x}": f"{package}.{y}" for x, y in homes.items()})
    sys.meta_path.append(shortcuts)
