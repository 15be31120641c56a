"""Every error that the library raises on bad input."""

import re

from pydantic import ValidationError

# How pydantic labels the alternatives of a union, which are no place in what the user wrote.
_MEMBER = re.compile(r"constrained-\w+$|function-\w+\[|(?:dict|list|literal|tuple)\[[^0-9]")


class NestrackError(ValueError):
    """Bad input. `code` is stable, for programs; `detail` names the cause, for people."""

    def __init__(self, detail: str, code: str = "invalid") -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code


class ModelError(NestrackError):
    """A mistake in a model: in which `equation`, and at what `position` of its `text`, from 0."""

    def __init__(
        self,
        detail: str,
        code: str = "invalid",
        *,
        equation: str | None = None,
        position: int | None = None,
        text: str | None = None,
    ) -> None:
        super().__init__(detail, code)
        self.equation = equation
        self.position = position
        self.text = text


class SettingsError(NestrackError):
    """Settings that are malformed, contradict each other, or don't suit the model."""


class RowError(NestrackError):
    """A refused row, which changed nothing. Codes: invalid, late, conflict, limit."""


class SnapshotError(NestrackError):
    """Bytes that are not a whole snapshot in a format that this version reads."""


def describe(error: ValidationError) -> str:
    """Return pydantic's first few complaints as one line."""
    complaints: dict[str, str] = {}  # By place: each alternative of a union has one there.
    for item in error.errors(include_url=False)[:3]:
        place = ".".join(str(part)[:60] for part in item["loc"] if not _MEMBER.match(str(part)))
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "extra_forbidden":
            message = "unknown key"
        elif item["type"] in ("model_type", "dict_type"):  # Pydantic would name a class.
            message = "must be an object"
        complaints.setdefault(place, f"{place}: {message}" if place else message)
    return "; ".join(complaints.values()).encode(errors="replace").decode()
