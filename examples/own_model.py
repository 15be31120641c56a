"""Track a model of your own: find how fast a tank leaks, from a noisy gauge.

python examples/own_model.py [URL]
"""

import random
import sys

from nestrack_client import Client

model = {
    "initial": {"level": "normal(100, 5)", "leak": "normal(0, 0.5)"},
    "transition": {"level": "level - leak*dt", "leak": "normal(leak, 0.01*sqrt(dt))"},
    "observe": {"gauge": "normal(level, 0.5)"},
}
tank = Client(*sys.argv[1:]).create_session(model)
for t in range(60):
    estimate = tank.update(t=t, gauge=random.gauss(100 - 0.3 * t, 0.5))
    print(f"t={t:2}  leak {estimate.mean['leak']:.2f} ± {estimate.std['leak']:.2f}")
