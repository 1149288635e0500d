"""When a callable reads its outer variables. An insulated rod keeps what its source puts in."""

import numpy as np
import pytest

import femnbvp
from femnbvp import AccuracyWarning, DiffusionEquation, FunctionSpace, InitialValue, solve
from femnbvp._base.declaration import recipe_of

ROD = FunctionSpace(femnbvp.UnitIntervalMesh(4), "P", 1)


def heat(equation):
    return solve(equation, InitialValue(0), 1)(1).integral()


def script(text):
    """The variables of a script that has run, in which they are global."""
    variables = {"rod": lambda source: DiffusionEquation(ROD, source=source), "heat": heat}
    exec(text, variables)
    return variables


def test_functions_from_a_loop_share_the_variables_that_it_does_not_assign():
    variables = script("""
scale, rods = 1, []
for power in 1, 10:
    rods.append(rod(lambda t: scale * power))
scale = 3
""")
    assert [heat(rod) for rod in variables["rods"]] == pytest.approx([3, 30])


def test_a_function_from_a_loop_writes_to_global_variables():
    variables = script("""
calls, times, rods = 0, [], []
for power in 1, 10:
    def source(t):
        global calls
        calls += 1
        times.append(t)
        return power
    rods.append(rod(source))
    calls += 1
calls, times = 0, []
""")
    assert heat(variables["rods"][0]) == pytest.approx(1)
    assert variables["calls"] == len(variables["times"]) > 0


def test_a_function_from_a_loop_writes_to_enclosing_variables():
    calls = 0
    rods = []
    for power in 1, 10:

        def source(t):
            nonlocal calls
            calls += 1
            return power  # noqa: B023

        rods.append(DiffusionEquation(ROD, source=source))
        heat(rods[-1])
    calls = 0
    assert heat(rods[0]) == pytest.approx(1)
    assert calls > 0


def test_a_loop_may_call_a_function_that_declares():
    variables = script("""
def make():
    return rod(lambda t: power)
rods = []
for power in 1, 10:
    rods.append(make())
""")
    assert [heat(rod) for rod in variables["rods"]] == pytest.approx([1, 10])


def test_a_sweep_may_lie_inside_a_loop():
    variables = script("""
power, rods, heats = 0, [], []
for _ in range(3):
    rods.append(rod(lambda t: power))
    for power in 2, 3:
        heats.append(heat(rods[-1]))
""")
    assert variables["heats"] == pytest.approx([2, 3] * 3)


def test_functions_from_a_loop_keep_their_values_when_the_package_declares_them_again():
    rods = [DiffusionEquation(ROD, source=lambda t: power) for power in (1, 10)]  # noqa: B023
    assert [heat(recipe_of(rod)({})) for rod in rods] == pytest.approx([1, 10])


def test_a_second_declaration_outside_a_loop_leaves_the_value_in_doubt():
    variables = script("""
def make():
    return rod(lambda t: power)
power = 1
first = make()
power = 5
second = make()
""")
    assert heat(variables["second"]) == pytest.approx(5)
    with pytest.warns(AccuracyWarning, match="reads power, which was 1 .* is 5 now. It keeps"):
        assert heat(variables["first"]) == pytest.approx(1)


def test_a_loop_variable_that_changes_afterwards_leaves_the_last_value_in_doubt():
    variables = script("""
rods = []
for power in 1, 10:
    rods.append(rod(lambda t: power))
power = 7
""")
    assert heat(variables["rods"][0]) == pytest.approx(1)
    with pytest.warns(AccuracyWarning, match="was 10 .* is 7 now.* takes the present value"):
        assert heat(variables["rods"][1]) == pytest.approx(7)


def test_a_changed_array_is_reported_once_whatever_was_declared_since():
    power = np.ones(4)
    rod = DiffusionEquation(ROD, source=power)
    DiffusionEquation(ROD, source=power)
    power *= 2
    other = DiffusionEquation(ROD, source=2)
    with pytest.warns(AccuracyWarning, match="has changed since it was declared"):
        assert heat(rod) == pytest.approx(1)
    assert heat(rod) == pytest.approx(1)
    assert heat(other) == pytest.approx(2)


def test_a_sweep_may_change_a_container_in_place():
    values, powers, rods = {}, [0.0] * 4, []
    for power in 1.0, 10.0:
        values["reaction"] = -power
        powers[:] = [power] * 4
        rods.append(DiffusionEquation(ROD, source=powers, reaction=lambda x: values["reaction"]))
    assert [solve(rod)(0.5) for rod in rods] == pytest.approx([1, 1])
