"""A session with a large table, for the tests of both stores."""

import asyncio

import numpy as np

SIDE = 320
MAP_BYTES = 8 * SIDE**2
AXIS = list(range(SIDE))
GROUND = {"axes": [AXIS, AXIS], "values": np.add.outer(AXIS, np.sin(AXIS)).tolist()}
ON_A_MAP = {
    "model": {
        "tables": {"ground": GROUND},
        "initial": {"x": "normal(100, 1)"},
        "transition": {"x": "normal(x, 1)"},
        "observe": {"y": "normal(ground(x, 7), 1)"},
    },
    "seed": 1,
    "filter": {"kind": "ukf"},
}


def heights(count, **more):
    return [{"values": {"y": 100 + number % 3}, **more} for number in range(count)]


def checkpoint_sizes(store, id):
    """Return the size of each of a session's checkpoints, oldest first."""

    async def read():
        await store.open()
        try:
            headers = [await store.get(tenant, id) for tenant in await store.tenants()]
            log = store.log(next(filter(None, headers)))
            return [len(await log.load(at)) for at in sorted(await log.checkpoints())]
        finally:
            await store.close()

    return asyncio.run(read())
