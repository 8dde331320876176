"""Validation across the parts of a system: an ambiguous combination is refused."""

from collections import Counter
from collections.abc import Mapping

from sparsezv.errors import InputError, located, unknown

from .description import Description
from .state import Fault, State


def check(system: Description) -> None:
    state = system._state
    names = [x.name for x in system.components]
    names += [f"{x.name}.{mode.name}" for x in system.components for mode in x.modes]
    for listed, what in (names, "components or modes"), ([x.name for x in state.groups], "groups"):
        if len(set(listed)) < len(listed):
            raise InputError(f'two {what} are named "{Counter(listed).most_common(1)[0][0]}"')
    for i, cause in enumerate(system.common_causes, 1):
        with located(f"common cause {i}"):
            _check_victims(state, cause._victims)
            shares = {state.faults[x].mode.partial_test_coverage for x in cause._victims}
            if len(shares - {None}) > 1:
                raise InputError("its components must have one partial_test_coverage")
    for fault in state.faults.values():
        with located(f'"{fault.name}"'):
            _check_victims(state, fault.mode._victims)
            _check_fault(state, fault)


def _check_victims(state: State, victims: Mapping[str, int]) -> None:
    for name, count in victims.items():
        if name not in state.faults and name in state.faults_of:
            raise InputError(f'say in which mode, as in "{state.faults_of[name][0].name}"')
        if name not in state.faults:
            raise unknown("component", name, state.faults)
        if (victim := state.faults[name]).ages and count < victim.component.units:
            raise InputError(f'the units of "{name}" differ in age, so they must all be failed')


def _reaches_copies(state: State, fault: Fault, seen: set[str]) -> bool:
    seen.add(fault.name)
    onward = (state.faults[x] for x in fault.mode._victims if x in state.faults and x not in seen)
    return fault.component.name in state.group_of or any(
        _reaches_copies(state, x, seen) for x in onward
    )


def _check_fault(state: State, fault: Fault) -> None:
    x, group = fault.component, state.group_of.get(fault.component.name)
    for victim in (state.faults[name] for name in fault.mode._victims):
        if len(victim.hidden) > 1:
            raise InputError(f'"{victim.name}" has partial tests; write two modes, and name one')
        if group and state.group_of.get(victim.component.name, group) is not group:
            raise InputError(f'also_fails cannot reach "{victim.name}", in another group')
        crosses = victim.mode.also_fails and state.group_of.get(victim.component.name) is not group
        if crosses and _reaches_copies(state, victim, set()):
            raise InputError(
                f'also_fails names "{victim.name}", which has its own, and a cascade cannot go '
                "into copies; list all that is lost here"
            )
    if x.name in state.pool_of and (x.switch_failure or fault.ages or fault.hidden):
        raise InputError("a pool cannot be combined with switch_failure, failure_law or tests")
    if len(fault.in_repair) > 1:
        shop = state.shop_of[fault]
        crews, order = shop.staff.crews, shop.staff.order
        if crews and order == "priority" and group and not shop.per_copy:
            raise InputError('with a repair_law, copies need order = "shared" or a team per_copy')
        if order == "priority" and min(crews or 1, state.most(x)) > 1 and fault != shop.faults[0]:
            raise InputError(
                "with a repair_law, it matters which of several repairs is interrupted; "
                'list this component first, or use order = "arrival" or "shared"'
            )
