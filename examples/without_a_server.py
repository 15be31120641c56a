"""Use the library alone: simulate a model, and track it in this process.

python examples/without_a_server.py
"""

import math

from nestrack import Tracker, simulate

tracker = Tracker("wheeled-robot", seed=1)
squares = []
for row in simulate("wheeled-robot", steps=200, dt=0.1):
    mean, truth = tracker.update(row)["mean"], row["truth"]
    squares.append((mean["x"] - truth["x"]) ** 2 + (mean["y"] - truth["y"]) ** 2)
print(f"position RMSE {math.sqrt(sum(squares) / len(squares)):.3f}")
