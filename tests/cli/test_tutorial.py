from pathlib import Path

from nestrack import simulate
from nestrack_server.cli.arguments import read_object


def test_the_leaking_tank_drains_but_not_below_empty():
    tank = read_object(Path(__file__).parents[2] / "examples/models/tank.yaml")
    for seed in range(10):
        levels = [row["truth"]["level"] for row in simulate(tank, 300, seed=seed)]
        assert levels == sorted(levels, reverse=True) and levels[-1] > 0
