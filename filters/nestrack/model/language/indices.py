"""Writes out what a model declares: one name for each value of a key's indices."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from nestrack.errors import ModelError
from nestrack.model.language.names import NAME, spelled
from nestrack.model.language.noise import NoiseGroup, split_group
from nestrack.model.language.parser import Equation
from nestrack.model.language.spec import EQUATIONS, ModelLimits, ModelSpec

_KEY = re.compile(rf"({NAME.pattern})\s*\[([^\[\]]*)\]")
# An input that copies an observation, with the value that it has until then.
_COPY_OR = re.compile(r"(.+) or (-?[0-9]{1,30}(?:\.[0-9]+)?)")
_NUMBER = re.compile("[0-9]{1,9}")


class _Instance(NamedTuple):
    """Where one name comes from: its key as written, and the value of each index in that."""

    key: str
    bindings: dict[str, int]


class Declarations:
    """A model's sections by plain names, such as `x[3]`. Sizes are checked before any is made."""

    def __init__(self, spec: ModelSpec, limits: ModelLimits) -> None:
        self.indices = spec.indices
        self.limits = limits
        for name, count in spec.indices.items():
            limits.require("names", count, "values", f"indices.{name}")
        written = {
            section: {
                key: Equation(f"{section}.{key}", source, limits)
                for key, source in getattr(spec, section).items()
            }
            for section in EQUATIONS
        }
        if spec.indices:
            self._check_size(spec, written)
        self.equations = {
            section: {
                name: equations[key].instance(f"{section}.{name}", bindings)
                for name, (key, bindings) in self._instances(section, equations).items()
            }
            for section, equations in written.items()
        }
        self._declare_constraints()
        self.tables = list(spec.tables)
        self.params = self._params(spec.params)
        self.inputs: dict[str, float | None] = {}
        self.fallbacks: dict[str, str] = {}
        for name, (key, bindings) in self._instances("inputs", spec.inputs).items():
            start = spec.inputs[key]
            if isinstance(start, list):
                self.inputs |= {spelled(name, place): x for place, x in _entries(start)}
                limits.require("names", len(self.inputs), "names")
                continue
            if isinstance(start, str):
                match = None if start in spec.observe else _COPY_OR.fullmatch(start)
                self.fallbacks[name] = self._spelled(match[1] if match else start, bindings)
                start = float(match[2]) if match else None
            self.inputs[name] = start
        self.increments = self._names(spec.increments)
        self.angles = self._names(spec.angles)
        self.accumulators = self._names(spec.accumulators)
        self.internal = self._names(spec.internal)
        self.noise = list(self._noise(spec))
        self._declare_row_values(spec)
        self._declare_conditions(spec)
        self.check_counts()
        # These are filled in when the vectors are written out.
        self.wholes: dict[str, Equation] = {}
        self.rotations: dict[str, tuple[str, ...]] = {}
        self.rotation_readings: dict[str, tuple[str, ...]] = {}
        self.has_shaped_states = False

    def check_counts(self) -> None:
        self.limits.require("states", len(self.equations["initial"]), "states")
        self.limits.require("observations", len(self.equations["observe"]), "observations")
        self.limits.require("names", len(self.equations["outputs"]), "names")

    @property
    def constraints(self) -> list[str]:
        """The observations that no row gives."""
        observe = self.equations["observe"]
        return [name for name in observe if observe[name].written.startswith("constraints.")]

    def _declare_constraints(self) -> None:
        observe = self.equations["observe"]
        for name, equation in self.equations.pop("constraints").items():
            if name in observe:
                raise equation.error(f"{name!r} is an observation too; name them apart")
            observe[name] = equation.instance(f"observe.{name}", equation.bindings)

    def _declare_row_values(self, spec: ModelSpec) -> None:
        self.attributes: dict[str, float] = {}
        self.copies: dict[str, str] = {}
        for name, (key, bindings) in self._instances("attributes", spec.attributes).items():
            if isinstance(default := spec.attributes[key], str):
                self.copies[name] = self._spelled(default, bindings)
            else:
                self.attributes[name] = default
        named = spec.accumulators if isinstance(spec.accumulators, dict) else {}
        self.restarted_by = {
            name: self._spelled(named[key], bindings)
            for name, (key, bindings) in self._instances("accumulators", named).items()
        }

    def _declare_conditions(self, spec: ModelSpec) -> None:
        """Add the sections `bounds`, with keys such as `x.0` and `x.1`, and `advice`, by number."""
        instances, limits = self._instances("bounds", spec.bounds), self.limits
        self.bounds = {name: spec.bounds[key] for name, (key, _) in instances.items()}
        self.equations["bounds"] = {
            f"{name}.{end}": Equation(f"bounds.{key}.{end}", source, limits).instance(
                f"bounds.{name}.{end}", bindings
            )
            for name, (key, bindings) in instances.items()
            for end, source in enumerate(spec.bounds[key][:2])
            if source is not None
        }
        self.equations["advice"] = {
            str(number): Equation(f"advice.{number}", source, limits)
            for number, source in enumerate(spec.advice.values())
        }

    def _subscripts(self, key: str) -> tuple[str, list[str | int]]:
        """Split a key. Other brackets, as in the sensor `range[m]`, are just part of a name."""
        if self.indices and (match := _KEY.fullmatch(key)):
            parts = [part.strip() for part in match[2].split(",")]
            if all(part in self.indices or _NUMBER.fullmatch(part) for part in parts):
                return match[1], [part if part in self.indices else int(part) for part in parts]
        return key, []

    def _free(self, *keys: str) -> list[str]:
        parts = (part for key in keys for part in self._subscripts(key)[1])
        return list(dict.fromkeys(part for part in parts if isinstance(part, str)))

    def _count(self, *keys: str) -> int:
        return math.prod(self.indices[index] for index in self._free(*keys))

    def _bindings(self, *keys: str) -> Iterator[dict[str, int]]:
        free = self._free(*keys)
        for values in itertools.product(*(range(self.indices[index]) for index in free)):
            yield dict(zip(free, values, strict=True))

    def _spelled(self, key: str, bindings: Mapping[str, int]) -> str:
        base, parts = self._subscripts(key)
        values = [bindings.get(part, part) if isinstance(part, str) else part for part in parts]
        return spelled(base, values)

    def _names(self, keys: Iterable[str]) -> list[str]:
        return [self._spelled(key, bindings) for key in keys for bindings in self._bindings(key)]

    def _check_size(self, spec: ModelSpec, written: Mapping[str, Mapping[str, Equation]]) -> None:
        require, steps = self.limits.require, 0
        sensed = dict.fromkeys(("observe", "constraints"), "observations")
        for section, limit in {"initial": "states", **sensed}.items():
            for key in written[section]:
                require(limit, self._count(key), limit, f"{section}.{key}")
        noises = [name for group in spec.noise for name in group.names]
        declared = (spec.params, spec.inputs, spec.increments, spec.attributes, noises)
        named = (spec.initial, spec.let, spec.observe, spec.outputs)
        require("names", sum(map(self._count, itertools.chain(*declared, *named))), "names")
        moving = ("transition", "proposal", "rates", "diffusion", "jumps")
        for section in ("angles", "accumulators", "bounds", "internal", *moving):
            require("names", sum(map(self._count, getattr(spec, section))), "names", section)
        for equations in written.values():
            for key, equation in equations.items():
                steps += self._count(key) * equation.size(self.indices)
                require("nodes", steps, "operations, with those before it", equation.place)

    def _instances(self, section: str, keys: Iterable[str]) -> dict[str, _Instance]:
        """Give each name the key with the fewest indices, in the order of the most general keys."""
        claims: dict[str, list[_Instance]] = {}
        shapes: dict[tuple[str, int], tuple[str, list[int]]] = {}
        split = {key: self._subscripts(key) for key in keys}
        for key, (base, parts) in split.items():
            if parts and len(free := self._free(key)) == len(parts):
                shapes.setdefault((base, len(parts)), (key, [self.indices[i] for i in free]))
        for key, (base, parts) in split.items():
            if general := shapes.get((base, len(parts))):
                self._check_range(section, key, *general)
                if not (parts and spelled(base, [0] * len(parts)) in claims):
                    claims |= {name: [] for name in self._names([general[0]])}
            for bindings in self._bindings(key):
                claims.setdefault(self._spelled(key, bindings), []).append(_Instance(key, bindings))
        chosen = {}
        for name, rivals in claims.items():
            chosen[name], *others = sorted(rivals, key=lambda rival: len(rival.bindings))
            if others and len(others[0].bindings) == len(chosen[name].bindings):
                problem = f"{chosen[name].key!r} and {others[0].key!r} both give {name}"
                raise ModelError(f"{section}: {problem}", equation=f"{section}.{others[0].key}")
        return chosen

    def _check_range(self, section: str, key: str, general: str, counts: list[int]) -> None:
        base, parts = self._subscripts(key)
        highest = [self.indices[part] - 1 if isinstance(part, str) else part for part in parts]
        if any(top >= count for top, count in zip(highest, counts, strict=True)):
            last = spelled(base, [count - 1 for count in counts])
            problem = f"{key!r} is out of range: {general!r} ends at {last}"
            raise ModelError(f"{section}: {problem}", equation=f"{section}.{key}")

    def _params(self, written: Mapping[str, Any]) -> dict[str, float]:
        """A list declares a name for each entry, which a key such as `gain[0]` may override."""
        listed, single = {}, {}
        for name, (key, _) in self._instances("params", written).items():
            if not isinstance(written[key], list):
                single[name] = written[key]
                continue
            for place, value in _entries(written[key]):
                listed[spelled(name, place)] = value
            self.limits.require("names", len(listed) + len(single), "names")
        return single | listed | single

    def _noise(self, spec: ModelSpec) -> Iterator[NoiseGroup]:
        """A matrix with a row for each name as written is repeated for each value of an index."""
        steps = 0
        for number, group in enumerate(spec.noise):
            place, names = f"noise.{number}.cov", group.names
            repeated = len(group.cov) == len(names)
            if repeated and (count := self._count(*names)) > 1:
                steps += count * sum(len(str(entry)) for row in group.cov for entry in row)
                self.limits.require("nodes", steps, "operations", place)
            for bindings in self._bindings(*names) if repeated else [{}]:
                own = (
                    [self._spelled(n, bindings) for n in names] if repeated else self._names(names)
                )
                yield from split_group(place, own, group.cov, bindings, self.limits)


def _entries(values: list[Any]) -> Iterator[tuple[tuple[int, ...], float]]:
    for at, value in enumerate(values):
        if isinstance(value, list):
            yield from (((at, *place), entry) for place, entry in _entries(value))
        else:
            yield (at,), value
