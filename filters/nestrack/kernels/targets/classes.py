"""A track's class, by the votes of the detections that it has taken.

A detector gives the wrong class now and then, and a track should outlast that. But a run of another
class is another target. So a run is weighed whole: its nth detection counts against the track n
times, each time by how seldom the track had seen that class before the run.
"""

import math

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.core.jit import piece
from nestrack.kernels.targets.tracks import CLASS, FIELDS, STRAYS

# How seldom a detector gives a class that it has never given for that target.
_RAREST = 1e-3


@piece
def log_agreement(fields: Reals, code: float) -> float:
    """Return the log of the factor by which a class weighs a track. The code 0 is no class."""
    if not code or not fields[CLASS] or fields[CLASS] == code:
        return 0.0
    votes = 0.0
    for slot in range(CLASS, FIELDS, 2):
        votes += fields[slot + 1] if fields[slot] == code else 0.0
    share = (votes - fields[STRAYS]) / fields[CLASS + 1]
    return float(1 + fields[STRAYS]) * math.log(share if share > _RAREST else _RAREST)


@piece
def vote(fields: Reals, code: float, weight: float) -> None:
    """Count a detection's class. A class that has no slot takes that with the fewest votes."""
    if not code:
        return
    slot = CLASS
    while slot < FIELDS - 2 and fields[slot] != code:
        slot += 2
    votes = weight + (fields[slot + 1] if fields[slot] == code else 0.0)
    while slot > CLASS and votes > fields[slot - 1]:
        fields[slot], fields[slot + 1], slot = fields[slot - 2], fields[slot - 1], slot - 2
    fields[slot], fields[slot + 1] = code, votes
    fields[STRAYS] = 0.0 if slot == CLASS else fields[STRAYS] + weight
