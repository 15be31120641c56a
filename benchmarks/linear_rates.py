"""python -m benchmarks.linear_rates

The CPU time of `track` on a linear model with rates, over that of one with as many states and a
transition. The rows are unevenly spaced, so each needs a matrix exponential of its own.
"""

import time

import numpy as np

from nestrack import track

ROWS = 20_000
# Each state's rate, and the states that have noise.
MODELS = {
    "decay": ({"x": "-0.5*x"}, "x"),
    "constant velocity": ({"x": "v", "v": "0"}, "v"),
    "spring": ({"x": "v", "v": "-4*x - 0.4*v"}, "v"),
    "two springs": ({"x": "v", "v": "y - 4*x - 0.4*v", "y": "w", "w": "x - 2*y - 0.4*w"}, "vw"),
}


def seconds(model, data):
    times = []
    for _ in range(5):
        start = time.process_time()
        track(model, data)
        times.append(time.process_time() - start)
    return min(times)


def main():
    rng = np.random.default_rng(0)
    data = {"t": rng.uniform(0.01, 0.02, ROWS).cumsum(), "z": rng.normal(0, 1, ROWS)}
    for name, (rates, noisy) in MODELS.items():
        shared = {"initial": dict.fromkeys(rates, "normal(0, 1)"), "observe": {"z": "normal(x, 1)"}}
        euler = {
            x: f"{x} + ({rate})*dt" + " + normal(0, 0.1*sqrt(dt))" * (x in noisy)
            for x, rate in rates.items()
        }
        exact = seconds(shared | {"rates": rates, "diffusion": dict.fromkeys(noisy, 0.1)}, data)
        print(f"{name}: {exact / seconds(shared | {'transition': euler}, data):.2f}")


if __name__ == "__main__":
    main()
