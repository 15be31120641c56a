"""The names that a model declares, and what each one is."""

import unicodedata
from collections.abc import Collection

from nestrack.errors import ModelError
from nestrack.model.language.functions import DISTRIBUTIONS
from nestrack.model.language.indices import Declarations
from nestrack.model.language.names import DECLARED, NAME, families, suggestion

_CLOCK = {"t": "the time", "dt": "the time since the previous row"}


class Scope:
    """Maps each name to the section that declares it.

    Functions are told apart by their brackets, so any of their names is free. Observations have
    names of their own, so that a sensor can be called after the state that it measures.
    """

    def __init__(self, declared: Declarations) -> None:
        equations = declared.equations
        self._declared = declared
        self.sections = dict.fromkeys(_CLOCK, "clock")
        self.observations = equations["observe"].keys()
        noises = [name for group in declared.noise for name in group.names]
        for section, names in (
            ("initial", equations["initial"]),
            ("params", declared.params),
            ("inputs", declared.inputs),
            ("increments", declared.increments),
            ("attributes", [*declared.attributes, *declared.copies]),
            ("let", equations["let"]),
            ("noise", noises),
            ("indices", declared.indices),
            ("tables", declared.tables),
        ):
            for name in names:
                self._declare(section, name)
        for name in self.observations:
            self._check_observation(name)
        for name in ("pi", "π"):
            self.sections.setdefault(name, "pi")
        for name in equations["outputs"]:
            self._declare_output(name)
        self._composed = {unicodedata.normalize("NFC", name): name for name in self.known()}
        self._shapes = families(self.observations) | families(self.sections)

    def known(self) -> list[str]:
        """Return every name that an expression might hold."""
        return [*self.sections, *(name for name in self.observations if name not in self.sections)]

    def spelling(self, name: str) -> str | None:
        """Return a name as it was declared, however its accents are encoded; None if unknown."""
        if name in self.sections or name in self.observations:
            return name
        return self._composed.get(unicodedata.normalize("NFC", name))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of the name whose elements are `name[0]` and so on; () if none is."""
        return self._shapes.get(name, ())

    def _declare(self, section: str, name: str) -> None:
        if not (NAME if section in ("indices", "tables") else DECLARED).fullmatch(name):
            rule = "start with a letter, and go on with letters, digits and _"
            if "[" in name:
                rule = "its brackets may hold only whole numbers, and names declared in `indices`"
            raise self._error(section, name, f"can't be written in an equation: {rule}")
        if name in _CLOCK:
            raise self._error(section, name, f"always means {_CLOCK[name]}; choose another name")
        if section == "tables" and name in ("next", "sum", *DISTRIBUTIONS):
            raise self._error(section, name, "is a word of the language; choose another name")
        if name in self.sections:
            raise self._error(section, name, f"is already declared in `{self.sections[name]}`")
        self.sections[name] = section

    def _check_observation(self, name: str) -> None:
        if not name.isprintable() or name != name.strip():
            raise self._error("observe", name, "has unprintable characters, or spaces at an end")
        if name in _CLOCK:
            raise self._error("observe", name, f"always means {_CLOCK[name]}; choose another name")
        if (section := self.sections.get(name)) in ("inputs", "increments", "attributes"):
            raise self._error("observe", name, f"is already declared in `{section}`")

    def _declare_output(self, name: str) -> None:
        """An output may be named after what it reports, such as a `let`."""
        if self.sections.get(name) in (None, "initial", "clock"):
            self._declare("outputs", name)

    def check_references(self) -> None:
        """Raise ModelError if a section is about something that the model doesn't have."""
        declared, equations = self._declared, self._declared.equations
        states = equations["initial"]
        moved = {s: equations[s] for s in ("transition", "rates", "diffusion", "jumps", "proposal")}
        for section, names in {**moved, "accumulators": declared.accumulators}.items():
            for name in names:
                if name not in states:
                    hint = self.hint(name, states)
                    raise self._error(section, name, f"is not a state, as `initial` lacks it{hint}")
        for section in ("rates", "diffusion"):
            for name in moved[section]:
                if name in moved["transition"]:
                    raise self._error(section, name, "has a transition too; it can have only one")
                if moved["proposal"]:
                    problem = "moves in several steps, which `proposal` can't follow; remove that"
                    raise self._error(section, name, problem)
        for name in declared.accumulators:
            if not any(name in names for names in moved.values()):
                raise self._error("accumulators", name, "needs a rate or a transition to add to it")
        for name in declared.angles:
            if name not in (known := {**states, **equations["observe"], **equations["outputs"]}):
                problem = "is neither a state nor an observation, nor an output"
                raise self._error("angles", name, problem + self.hint(name, known))
        turned = (*declared.rotations.values(), *declared.rotation_readings.values())
        columns = {column for rotation in turned for column in rotation}
        for section in ("angles", "accumulators", "bounds"):
            for name in getattr(declared, section):
                if name in columns:
                    raise self._error(section, name, "is part of a rotation, so it can't be here")
        for name, source in declared.copies.items():
            if source not in self.observations:
                problem = f"must be a number or an observation, and {source[:128]!r} is none"
                raise self._error(
                    "attributes", name, problem + self.hint(source, self.observations)
                )
        for name, source in declared.fallbacks.items():
            if source not in self.observations:
                problem = f"must be a number, null or an observation, and {source[:128]!r} is none"
                raise self._error("inputs", name, problem + self.hint(source, self.observations))

    @staticmethod
    def hint(name: str, known: Collection[str]) -> str:
        """Return the end of a message about a name that is not among the known ones."""
        stem = f"{name.partition('[')[0]}["
        if family := [other for other in known if other.startswith(stem)]:
            same = "[" in name and name.count(",") == family[0].count(",")
            cause = "the index is out of range" if same else "its indices are not as declared"
            return f"; {cause}: there are {family[0]} to {family[-1]}"
        return suggestion(name, known)

    def _error(self, section: str, name: str, problem: str) -> ModelError:
        equation = self._declared.equations.get(section, {}).get(name)
        place = equation.written if equation else f"{section}.{name}"
        return ModelError(f"{section}: {name!r} {problem}", equation=place)
