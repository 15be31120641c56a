"""Track several targets at once with asyncio, each in a session of its own.

python examples/fleet.py [URL]
"""

import asyncio
import math
import sys

from nestrack_client import AsyncClient


async def follow(client: AsyncClient, number: int) -> None:
    rows = await client.simulate("constant-velocity", steps=50, seed=number)
    session = await client.create_session("constant-velocity", seed=number, durable=False)

    async def sensor():
        for row in rows:
            await asyncio.sleep(0.01)
            yield row

    estimates = [estimate async for estimate in session.stream(sensor())]
    mean, truth = estimates[-1].mean, rows[-1]["truth"]
    error = math.hypot(mean["x"] - truth["x"], mean["y"] - truth["y"])
    print(f"target {number} is at ({mean['x']:.1f}, {mean['y']:.1f}), {error:.2f} from the truth")
    await session.delete()


async def main() -> None:
    async with AsyncClient(*sys.argv[1:]) as client:
        await asyncio.gather(*(follow(client, number) for number in range(1, 5)))


asyncio.run(main())
