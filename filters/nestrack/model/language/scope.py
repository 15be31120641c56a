"""The names that a model declares, and what each one is."""

import unicodedata

from nestrack.errors import ModelError
from nestrack.model.language.names import NAME, suggestion
from nestrack.model.language.spec import ModelSpec

_CLOCK = {"t": "the time", "dt": "the time since the previous row"}


class Scope:
    """Maps each name to the section that declares it.

    Functions are told apart by their brackets, so any of their names is free. Observations have
    names of their own, so that a sensor can be called after the state that it measures.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self.sections = dict.fromkeys(_CLOCK, "clock")
        self.observations = spec.observe.keys()
        noises = [name for group in spec.noise for name in group.names]
        for section, names in (
            ("initial", spec.initial),
            ("params", spec.params),
            ("inputs", spec.inputs),
            ("increments", spec.increments),
            ("let", spec.let),
            ("noise", noises),
        ):
            for name in names:
                self._declare(section, name)
        for name in spec.observe:
            self._check_observation(name)
        for name in ("pi", "π"):
            self.sections.setdefault(name, "pi")
        self._composed = {unicodedata.normalize("NFC", name): name for name in self.known()}
        self._check_references(spec)

    def known(self) -> list[str]:
        """Return every name that an expression might hold."""
        return [*self.sections, *(name for name in self.observations if name not in self.sections)]

    def spelling(self, name: str) -> str | None:
        """Return a name as it was declared, however its accents are encoded; None if unknown."""
        if name in self.sections or name in self.observations:
            return name
        return self._composed.get(unicodedata.normalize("NFC", name))

    def _declare(self, section: str, name: str) -> None:
        if not NAME.fullmatch(name):
            rule = "start with a letter, and go on with letters, digits and _"
            raise _error(section, name, f"can't be written in an equation: {rule}")
        if name in _CLOCK:
            raise _error(section, name, f"always means {_CLOCK[name]}; choose another name")
        if name in self.sections:
            raise _error(section, name, f"is already declared in `{self.sections[name]}`")
        self.sections[name] = section

    def _check_observation(self, name: str) -> None:
        if not name.isprintable() or name != name.strip():
            raise _error("observe", name, "has unprintable characters, or spaces at an end")
        if name in _CLOCK:
            raise _error("observe", name, f"always means {_CLOCK[name]}; choose another name")
        if (section := self.sections.get(name)) in ("inputs", "increments"):
            raise _error("observe", name, f"is already declared in `{section}`")

    def _check_references(self, spec: ModelSpec) -> None:
        for section, names in (("transition", spec.transition), ("proposal", spec.proposal)):
            for name in names:
                if name not in spec.initial:
                    hint = suggestion(name, spec.initial)
                    raise _error(section, name, f"is not a state, as `initial` lacks it{hint}")
        for name in spec.angles:
            if name not in spec.initial and name not in spec.observe:
                hint = suggestion(name, [*spec.initial, *spec.observe])
                raise _error("angles", name, f"is neither a state nor an observation{hint}")


def _error(section: str, name: str, problem: str) -> ModelError:
    return ModelError(f"{section}: {name!r} {problem}", equation=f"{section}.{name}")
