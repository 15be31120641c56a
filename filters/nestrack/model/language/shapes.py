"""Writes out the equations whose values are vectors, matrices or rotations.

A shape follows from an expression, so the equations are first evaluated on a graph that is thrown
away. Each then gives way to one equation for each element, such as `bias[0]`, and all the rest of
the package sees only numbers.
"""

from collections.abc import Callable, Iterable, Mapping

from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import families
from nestrack.model.language.parser import Step
from nestrack.model.language.rotations import UNIFORM
from nestrack.model.language.scope import Scope
from nestrack.model.language.values import (
    FUNCTIONS,
    Array,
    Rotation,
    Shape,
    Value,
    describe,
    describe_shape,
    element_names,
    shape_of,
)

# Gives the value of each equation of a section, as the declarations stand.
Evaluate = Callable[[str], Mapping[str, Value]]

_OF_STATES = ("transition", "rates", "diffusion", "jumps", "proposal")
# Here a number stands for every element, and a rotation's entry is a vector in the body's axes.
_CONTINUOUS = ("rates", "diffusion")
_NOISY_ROTATION = "attitude @ rotation(normal([0, 0, 0], sd))"


def has_shapes(declared: Declarations, scope: Scope) -> bool:
    """Tell whether any value may be more than a number."""

    def shaped(step: Step) -> bool:
        if step.kind in ("name", "next"):
            return not scope.spelling(step.text) and step.arity < len(scope.shape(step.text))
        named = step.kind == "call" and (step.text in FUNCTIONS or step.text == UNIFORM)
        return named or step.kind == "list"

    sections = declared.equations
    written = {e.written: e for section in sections.values() for e in section.values()}
    keys = [name for section in _OF_STATES for name in sections[section]]
    keys += [*declared.angles, *declared.accumulators, *declared.internal, *declared.bounds]
    return any(scope.shape(key) and not scope.spelling(key) for key in keys) or any(
        shaped(step) for equation in written.values() for step in equation.steps
    )


def write_out(declared: Declarations, evaluate: Evaluate) -> None:
    """Change the declarations so that every equation, other than a `let`, gives a number."""
    sections, initial = declared.equations, evaluate("initial")
    _split(declared, "initial", {name: shape_of(value) for name, value in initial.items()})
    declared.rotations = _rotations(initial)
    declared.has_shaped_states = any(map(shape_of, initial.values()))
    _mark_euler(declared, initial)
    states = families(sections["initial"])

    readings = evaluate("observe")
    for name, value in readings.items():
        if isinstance(value, Rotation) and value.factors is None:
            problem = f"a reading of a rotation needs one noise, as in {_NOISY_ROTATION}"
            raise sections["observe"][name].error(problem)
    _split(declared, "observe", {name: shape_of(value) for name, value in readings.items()})
    declared.rotation_readings = _rotations(readings)
    _mark_euler(declared, readings)

    values = {section: evaluate(section) for section in (*_OF_STATES, "outputs")}
    for section in _OF_STATES:
        shapes = {
            name: _state_shape(declared, states, section, name, value)
            for name, value in values[section].items()
        }
        _split(declared, section, shapes)
    for name, value in values["outputs"].items():
        if isinstance(value, Rotation):
            problem = "an output can't be a rotation; take its euler(), quaternion() or matrix()"
            raise sections["outputs"][name].error(problem)
    _split(declared, "outputs", {name: shape_of(x) for name, x in values["outputs"].items()})
    _mark_euler(declared, values["outputs"])
    _write_out_lists(declared)


def _rotations(values: Mapping[str, Value]) -> dict[str, tuple[str, ...]]:
    found = [name for name, value in values.items() if isinstance(value, Rotation)]
    return {name: tuple(element_names(name, (3,))) for name in found}


def _mark_euler(declared: Declarations, values: Mapping[str, Value]) -> None:
    for name, value in values.items():
        if isinstance(value, Array) and value.euler:
            declared.angles += [f"{name}[0]", f"{name}[2]"]


def _state_shape(
    declared: Declarations, states: Mapping[str, Shape], section: str, name: str, value: Value
) -> Shape:
    """Return the shape of the state that an equation is about, if its value suits that."""
    equation, is_rotation = declared.equations[section][name], name in declared.rotations
    single = name in declared.equations["initial"]
    if not single and name not in states:
        return ()  # The scope says that it is no state.
    shape = () if single else states[name]
    if name.partition("[")[0] in declared.rotations:
        if not is_rotation:
            raise equation.error("a rotation moves as a whole, not by its elements")
        if section in ("jumps", "proposal"):
            raise equation.error(f"{name!r} is a rotation, which can't have `{section}`")
    wanted = "a rotation" if is_rotation and section not in _CONTINUOUS else describe_shape(shape)
    if describe(value) != wanted and not (section in _CONTINUOUS and not shape_of(value)):
        what = f"the {section} of {name!r}" if section in _CONTINUOUS else repr(name)
        raise equation.error(f"this is {describe(value)}, but {what} must be {wanted}")
    return shape


def _split(declared: Declarations, section: str, shapes: Mapping[str, Shape]) -> None:
    """An equation that is written for one element stands in for that element of the whole."""
    written, equations = declared.equations[section], {}
    for name, equation in written.items():
        if not shapes[name]:
            equations[name] = equation
            continue
        if name.endswith("]") and equation.bindings:
            problem = (
                f"this is {describe_shape(shapes[name])}, but a key with indices takes a number"
            )
            raise equation.error(problem)
        declared.wholes[equation.place] = equation
        for number, element in enumerate(element_names(name, shapes[name])):
            if element in written and section in ("initial", "observe", "outputs"):
                raise written[element].error(f"{name!r} gives {element} too")
            equations[element] = written.get(element) or equation.part(
                f"{section}.{element}", number
            )
    declared.equations[section] = equations
    declared.check_counts()


def _write_out_lists(declared: Declarations) -> None:
    """Let a vector's name stand for its elements wherever states or observations are listed."""
    sections = declared.equations
    known = {*sections["initial"], *sections["observe"], *sections["outputs"]}
    shapes = families(sections["outputs"]) | families(sections["observe"])
    shapes |= families(sections["initial"])

    def elements(names: Iterable[str]) -> list[str]:
        return [
            element
            for name in names
            for element in element_names(name, () if name in known else shapes.get(name, ()))
        ]

    declared.angles = list(dict.fromkeys(elements(declared.angles)))
    declared.accumulators = elements(declared.accumulators)
    declared.internal = elements(declared.internal)
    declared.restarted_by = {
        element: source
        for name, written in declared.restarted_by.items()
        for element, source in zip(
            elements([name]), elements([written]) * len(elements([name])), strict=False
        )
    }
    ends, sections["bounds"] = sections["bounds"], {}
    for key, equation in ends.items():
        name, _, end = key.rpartition(".")
        for element in elements([name]):
            place = f"bounds.{element}.{end}"
            sections["bounds"][f"{element}.{end}"] = equation.instance(place, equation.bindings)
    declared.bounds = {x: both for name, both in declared.bounds.items() for x in elements([name])}
