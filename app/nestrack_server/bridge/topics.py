"""Which topics are read, where their key is, and where estimates go."""

from collections.abc import Sequence
from urllib.parse import quote

from nestrack.errors import NestrackError

_KEY = "{key}"


class Topics:
    def __init__(self, filters: Sequence[str], publish: str | None) -> None:
        self.filters = list(filters)
        self.publish = publish
        self._patterns = [_levels(text) for text in filters]
        if publish is None:
            return
        if not publish or set(publish) & set("+#\0"):
            raise NestrackError("--publish: a topic can't have + or #; {key} stands for the key")
        written = ["+" if _KEY in level else level for level in publish.split("/")]
        if any(_overlap(pattern, written) for pattern in self._patterns):
            raise NestrackError("--publish: --topic matches it, so estimates would be read as rows")

    @property
    def have_keys(self) -> list[bool]:
        return ["+" in pattern for pattern in self._patterns]

    @property
    def publishes_by_key(self) -> bool:
        return _KEY in (self.publish or "")

    def key_in(self, topic: str) -> str | None:
        """Return the level at the first `+`, if there is one; raise ValueError if none matches."""
        levels = topic.split("/")
        for pattern in self._patterns:
            if _overlap(pattern, levels):
                return levels[pattern.index("+")] if "+" in pattern else None
        raise ValueError("its topic is of an earlier subscription")

    def for_estimate(self, key: str) -> str:
        """Return the topic of a member's estimates. A key is one level, and never a wildcard."""
        assert self.publish is not None
        level = "".join(quote(c, "") if c in "/+#$" or not c.isprintable() else c for c in key)
        return self.publish.replace(_KEY, level)


def _levels(text: str) -> list[str]:
    levels = text.split("/")
    if levels[0] == "$share":
        levels = levels[2:]
    inside = any(len(level) > 1 and set(level) & set("+#") for level in levels)
    if not text or not levels or inside or "#" in levels[:-1]:
        raise NestrackError(f"--topic: in {text!r}, + and # must be whole levels, and # the last")
    return levels


def _overlap(pattern: Sequence[str], other: Sequence[str]) -> bool:
    """Tell whether some topic matches both. Only the first may have a `#`."""
    if pattern[-1] == "#":
        pattern = pattern[:-1]
        other = other[: len(pattern)]
    pairs = zip(pattern, other, strict=False)
    return len(pattern) == len(other) and all(a == b or "+" in (a, b) for a, b in pairs)
