"""Which topics are read, where their key is, and where estimates go."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from nestrack.errors import NestrackError

_KEY, _ALERT = "{key}", "{alert}"
_KEYS_WATCHED = 100_000


class Topics:
    """`key_levels` say which of a filter's `+` make the key, counting from 1."""

    def __init__(
        self,
        filters: Sequence[str],
        publish: str | None,
        events: str | None = None,
        key_levels: Sequence[int] | None = None,
    ) -> None:
        self.filters, self.publish, self.events = list(filters), publish, events
        self._patterns = [_levels(text) for text in filters]
        self._key_levels = key_levels or (1,)
        if key_levels and any(x.count("+") < max(key_levels) for x in self._patterns):
            raise NestrackError(f"--key-levels: each --topic needs {max(key_levels)} of +")
        has_more = any(pattern.count("+") > 1 for pattern in self._patterns)
        self._first_topics: dict[str, str] | None = {} if has_more and not key_levels else None
        self._check("--publish", publish, "estimates", [_KEY])
        self._check("--publish-events", events, "events", [_KEY, _ALERT])

    def _check(self, flag: str, topic: str | None, what: str, fields: Sequence[str]) -> None:
        if topic is None:
            return
        if not topic or set(topic) & set("+#\0"):
            raise NestrackError(f"{flag}: a topic can't have + or #; {_KEY} stands for the key")
        written = ["+" if any(x in level for x in fields) else level for level in topic.split("/")]
        if any(_overlap(pattern, written) for pattern in self._patterns):
            raise NestrackError(f"{flag}: --topic matches it, so {what} would be read as rows")

    @property
    def have_keys(self) -> list[bool]:
        return ["+" in pattern for pattern in self._patterns]

    @property
    def publishes_by_key(self) -> bool:
        return any(_KEY in (topic or "") for topic in (self.publish, self.events))

    def key_in(self, topic: str) -> str | None:
        """Return the key at the `+`, if there is one; raise ValueError if no filter matches."""
        levels = topic.split("/")
        for pattern in self._patterns:
            if _overlap(pattern, levels):
                wild = [level for level, x in zip(levels, pattern, strict=False) if x == "+"]
                return "/".join(wild[n - 1] for n in self._key_levels) if wild else None
        raise ValueError("its topic is of an earlier subscription")

    def shared_key(self, topic: str, key: str) -> str | None:
        """Return a remark, once, if two topics are one member and the user has not said so."""
        if self._first_topics is None or len(self._first_topics) > _KEYS_WATCHED:
            return None
        if (first := self._first_topics.setdefault(key, topic)) == topic:
            return None
        self._first_topics = None
        return (
            f"{first[:200]!r} and {topic[:200]!r} are both the member {key[:200]!r}. "
            "If they are two things, add --key-levels 1,2"
        )

    def for_estimate(self, key: str) -> str:
        assert self.publish is not None
        return self.publish.replace(_KEY, _as_level(key))

    def for_event(self, event: Mapping[str, Any]) -> str:
        assert self.events is not None
        levels = {_KEY: event.get("key", ""), _ALERT: event["alert"]}
        return re.sub(r"\{key}|\{alert}", lambda x: _as_level(levels[x[0]]), self.events)


def _as_level(text: str) -> str:
    """Return a user's text as one level of a topic, and never a wildcard."""
    return "".join(quote(c, "") if c in "/+#$" or not c.isprintable() else c for c in text)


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
