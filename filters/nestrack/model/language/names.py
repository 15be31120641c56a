"""What may be a name, and which known name a misspelt one is nearest to."""

import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

# Letters of any script, then also digits, subscripts, accents (θ̇), primes and inner dots.
_MARKS = (
    "\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff\u3099\u309a"
)
NAME = re.compile(rf"(?:[^\W\d]|[∆∂])(?:[\w{_MARKS}'′″]|\.(?=\w))*")
# What a model may declare: a name, perhaps with the values of its indices.
DECLARED = re.compile(rf"{NAME.pattern}(?:\[(?:0|[1-9][0-9]*)(?:,(?:0|[1-9][0-9]*))*\])?")

# Other languages' words for our functions.
_SYNONYMS = {
    "arccos": "acos",
    "arcsin": "asin",
    "arctan": "atan",
    "arctan2": "atan2",
    "cauchy": "student_t",
    "clamp": "clip",
    "expit": "logistic",
    "gauss": "normal",
    "gaussian": "normal",
    "if": "where",
    "ifelse": "where",
    "ln": "log",
    "n": "normal",
    "rand": "uniform",
    "randn": "normal",
    "sigmoid": "logistic",
    "t": "student_t",
}


def spelled(base: str, subscripts: Sequence[object]) -> str:
    """Return a name as rows and replies spell it: `x`, `x[3]` or `p[1,2]`."""
    return f"{base}[{','.join(map(str, subscripts))}]" if subscripts else base


def families(names: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each name that can be read whole: all its elements are among these."""
    places: dict[str, set[tuple[int, ...]]] = {}
    for name in names:
        if name.endswith("]") and DECLARED.fullmatch(name):
            base, _, indices = name[:-1].partition("[")
            places.setdefault(base, set()).add(tuple(map(int, indices.split(","))))
    shapes = {}
    for base, found in places.items():
        if len(set(map(len, found))) == 1:
            shape = tuple(max(axis) + 1 for axis in zip(*found, strict=True))
            if math.prod(shape) == len(found):
                shapes[base] = shape
    return shapes


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def suggestion(name: str, known: Collection[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, or a list."""
    folded = {_folded(other): other for other in reversed(list(known))}
    word = _folded(name[:128])
    last = word.rpartition(".")[2]  # As in np.sin.
    for guess in (word, last, _SYNONYMS.get(last, "")):
        if guess in folded:
            return f"; did you mean {folded[guess]!r}?"
    if close := difflib.get_close_matches(word, list(folded)[-5000:], n=1, cutoff=0.5):
        return f"; did you mean {folded[close[0]]!r}?"
    if not known:
        return ""
    return f"; known: {', '.join(list(known)[:30])}{', ...' if len(known) > 30 else ''}"
