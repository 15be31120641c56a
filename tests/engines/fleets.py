"""Rows of many things, and what sessions of their own make of them."""

import random
from itertools import zip_longest

from nestrack import RowError, Tracker, simulate


def fix(key, t, x=0.0):
    return {"key": key, "t": t, "values": {"zx": x, "zy": 0.1 * t % 1}}


def troubled(model, members, steps, seed=0):
    """Return interleaved rows: each member on its own clock, some wild, late or far ahead."""
    chance, tracks = random.Random(seed), []
    for member in range(members):
        start, track = chance.uniform(0, 500), []
        for row in simulate(model, steps, seed=seed + member):
            t, values, luck = start + row["t"], row["values"], chance.random()
            if track and luck < 0.04:
                values = {name: value + 1000 for name, value in values.items()}
            elif track and luck < 0.08:
                t -= 1.5
            elif track and luck < 0.11:
                t += 1e7
            track.append({"key": f"van {member}", "t": t, "values": values})
        tracks.append(track)
    turns = [[row for row in turn if row] for turn in zip_longest(*tracks)]
    return [row for turn in turns for row in chance.sample(turn, len(turn))]


def answers(tracker, rows):
    """Return each row's estimate, or the code of its refusal."""
    found = []
    for row in rows:
        try:
            found.append(tracker.update(row))
        except RowError as error:
            found.append(error.code)
    return found


def separately(settings, rows):
    """Return the `answers` of a session for each key, numbered as one session would number them."""
    settings = {name: value for name, value in settings.items() if name != "fleet"}
    trackers, indices, found, index = {}, {}, [], 0
    for row in rows:
        key = row["key"]
        if key not in trackers:
            trackers[key], indices[key] = Tracker.from_settings(settings), [0]
        (reply,) = answers(trackers[key], [{k: v for k, v in row.items() if k != "key"}])
        if isinstance(reply, dict):
            indices[key].append(index := index + 1)
            reply = reply | {"index": index, "key": key}
            if "withdrawn" in reply:
                reply["withdrawn"] = [indices[key][own] for own in reply["withdrawn"]]
        found.append(reply)
    return found
