"""Which columns tell many things apart, and which stand beside one target's rows."""

import io

import numpy as np
import pandas as pd
import pytest

from nestrack.files.base import Remarks
from nestrack.files.identities import IdFinder
from nestrack.files.reader import read_numbered
from tests.files.reading import ROBOT

SEEDS = range(5)


def found(frame):
    ids, stream = IdFinder(ROBOT.observations), io.BytesIO(frame.to_csv(index=False).encode())
    list(read_numbered(stream, ROBOT, Remarks(None, None), ids=ids))
    column = ids.find()
    return column and column.name


def walk(random, start=0, steps=60):
    t = np.cumsum(random.uniform(0.5, 1.5, steps))
    return pd.DataFrame({"t": t, "range": start + np.cumsum(random.normal(size=steps))})


@pytest.mark.parametrize("name", ["mmsi", "id", "Kennzeichen"])
@pytest.mark.parametrize("order", ["by time", "by thing", "newest first"])
def test_a_fleet_is_noticed_whatever_its_column_is_called(name, order):
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        fleet = pd.concat(walk(random, 100 * n).assign(**{name: n}) for n in range(2 + seed))
        fleet["status"] = random.integers(2, size=len(fleet))
        if order != "by thing":
            fleet = fleet.sort_values("t", ascending=order == "by time")
        assert found(fleet) == name


def test_things_close_together_are_noticed_by_their_shared_times():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(90) // 3, "id": np.arange(90) % 3})
    assert found(frame.assign(range=random.normal(size=90))) == "id"


@pytest.mark.parametrize("name", ["id", "code"])
def test_what_stands_beside_one_target_is_not_an_id(name):
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        one, n = walk(random, steps=300), np.arange(300)
        flag = random.integers(2, size=300)
        for label in (n, n % 16, n // 50, flag, 7, one["range"] * 2):
            assert found(one.assign(**{name: label})) is None
        landmarks = one.assign(t=n // 3, beacon_x=n % 3 * 100, range=one["range"] + n % 3 * 100)
        assert found(landmarks.assign(**{name: n % 3})) is None
        sensors = one.assign(t=n // 2, range=one["range"].where(n % 2 == 0), bearing=1.0)
        sensors["bearing"] = sensors["bearing"].where(n % 2 == 1)
        assert found(sensors.assign(**{name: n % 2})) is None
        assert found(one.assign(fix_status=flag, range=(one["range"] + 500) * flag)) is None
