"""Keep a fleet's member in one piece when its key is typed in ways that look the same."""

import re
import unicodedata

from nestrack.files.base import Remarks

_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")
_MOST_KEYS = 1_000_000


class Spellings:
    """Keys that differ only in their kind of space, or in unseen characters, are the first one."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def unify(self, key: str, remarks: Remarks) -> str:
        look = key
        if not key.isascii():
            look = unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", key))).strip()
        if len(self._first) < _MOST_KEYS:
            self._first.setdefault(look, key)
        if (first := self._first.get(look, key)) != key:
            remarks.say(f"reading the key {key!a} as {first!a}, which looks the same")
        return first
