"""The same bootstrap filter in each library. `python -m benchmarks.speed.runners NAME` serves one.

All keep their states in float64 on one core, resample systematically at every step and report the
weighted mean. Each line of input names a model, a size, a seed and rows; the answer has the means
and the CPU time. Building and compiling are not timed.
"""

import functools
import json
import math
import os
import sys
import time

import numpy as np

from benchmarks.speed.problems import PROBLEMS

# A builder takes the model's name and the number of particles. It returns prepare(rows, seed),
# which returns the function to be timed; that gives one mean for each row after the first.


def nestrack(model, count):
    from benchmarks.speed.streams import bootstrap, warmed

    def prepare(rows, seed):
        tracker = warmed(model, rows, seed, **bootstrap(count))
        tracker.update(rows[0])
        return lambda: [[*reply["mean"].values()] for reply in tracker.update_many(rows[1:])]

    return prepare


def from_arrays(build):
    """Turn a builder of run(givens, seed) into one that takes rows."""

    def builder(model, count, **options):
        run = build(PROBLEMS[model], count, **options)
        return lambda rows, seed: functools.partial(
            run, np.array(PROBLEMS[model].given(rows)), seed
        )

    return builder


@from_arrays
def in_jax(problem, count, scan):
    """Written by hand, with resampling in linear time.

    Each step draws the next one's noise. If it drew its own, XLA would fuse the generator into the
    equations, and take two to three times as long. The draws are made in float32, which is faster
    still; Nestrack's have only 32 random bits too.
    """
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    def draw(key):
        return jax.random.normal(key, (problem.noises, count), jnp.float32).astype(float)

    @jax.jit
    def start(seed):
        key, first, second = jax.random.split(jax.random.PRNGKey(seed), 3)
        return key, jnp.stack(problem.start(draw(first))), draw(second)

    @jax.jit
    def step(carry, given):
        key, noise_key, offset_key = jax.random.split(carry[0], 3)
        cloud = jnp.stack(problem.move(carry[1], given, carry[2], jnp))
        weights = jax.nn.softmax(problem.log_likelihood(cloud, given, jnp))
        # Mark the slot where each particle's offspring end, then count the marks.
        ends = jnp.ceil(count * jnp.cumsum(weights)[:-1] - jax.random.uniform(offset_key))
        marks = jnp.zeros(count, jnp.int32).at[ends.astype(jnp.int32)].add(1, mode="drop")
        return (key, cloud[:, jnp.cumsum(marks)], draw(noise_key)), cloud @ weights

    whole_series = jax.jit(lambda carry, givens: jax.lax.scan(step, carry, givens)[1])

    def run(givens, seed):
        carry, means = start(seed), []
        if scan:
            return np.asarray(whole_series(carry, givens))
        for given in givens:
            carry, mean = step(carry, given)
            means.append(np.asarray(mean))
        return means

    return run


@from_arrays
def in_particles(problem, count):
    """Through FeynmanKac, the lower and faster of its two interfaces."""
    import particles

    class Model(particles.FeynmanKac):
        def __init__(self, givens, rng):
            super().__init__(T=len(givens))
            self.givens, self.noise = givens, lambda: rng.standard_normal((problem.noises, count))

        def M0(self, N):
            return self.M(0, np.column_stack(problem.start(self.noise())))

        def M(self, t, xp):
            return np.column_stack(problem.move(xp.T, self.givens[t], self.noise(), np))

        def logG(self, t, xp, x):
            return problem.log_likelihood(x.T, self.givens[t], np)

    def run(givens, seed):
        np.random.seed(seed)
        model = Model(givens, np.random.default_rng([seed, 1]))
        smc = particles.SMC(fk=model, N=count, resampling="systematic", ESSrmin=1.0, collect="off")
        return [smc.W @ smc.X for _ in smc]

    return run


@from_arrays
def in_stone_soup(problem, count):
    """Its predictor, updater and resampler, keeping no track, with the models in plain NumPy."""
    from datetime import datetime, timedelta

    from stonesoup.models.measurement.base import MeasurementModel
    from stonesoup.models.transition.base import TransitionModel
    from stonesoup.predictor.particle import ParticlePredictor
    from stonesoup.resampler.particle import SystematicResampler
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import ParticleState
    from stonesoup.updater.particle import ParticleUpdater

    epoch, size = datetime(2000, 1, 1), len(problem.states)

    class Motion(TransitionModel):
        ndim_state, pdf, rvs = size, None, None

        def function(self, state, given, rng, **_):
            noise = rng.standard_normal((problem.noises, count))
            moved = problem.move(np.asarray(state.state_vector), given, noise, np)
            return np.array(moved).view(StateVectors)

    class Sensor(MeasurementModel):
        ndim_meas, function, pdf, rvs = 1, None, None, None

        def logpdf(self, detection, state, **_):
            given = np.asarray(detection.state_vector).ravel()
            return problem.log_likelihood(np.asarray(state.state_vector), given, np)

    def run(givens, seed):
        np.random.seed(seed)
        rng, means = np.random.default_rng([seed, 1]), []
        predictor, resampler = ParticlePredictor(Motion()), SystematicResampler()
        updater = ParticleUpdater(Sensor(ndim_state=size, mapping=range(size)))
        first = np.array(problem.start(rng.standard_normal((problem.noises, count))))
        log_weights = np.full(count, -math.log(count))
        state = ParticleState(first.view(StateVectors), log_weight=log_weights, timestamp=epoch)
        for t, given in enumerate(givens, start=1):
            now = epoch + timedelta(seconds=t)
            prediction = predictor.predict(state, timestamp=now, given=tuple(given), rng=rng)
            state = updater.update(SingleHypothesis(prediction, Detection(given, timestamp=now)))
            means.append(np.asarray(state.mean, dtype=float).ravel())
            state = resampler.resample(state)
        return means

    return run


@from_arrays
def in_plain_numba(problem, count):
    """A compiled loop over particles with `np.random` and `math`, for `dpf-2d` alone."""
    import numba

    @numba.njit(error_model="numpy")
    def step(cloud, moved, weights, t, y):
        push, top = 8 * math.cos(1.2 * (t - 1)), -math.inf
        for i in range(count):
            x, z, noise = cloud[0, i], cloud[1, i], np.random.standard_normal()
            bump, z_noise = z / (1 + z * z), math.sqrt(9.99) * np.random.standard_normal()
            x, z = x + bump + noise, x + 0.5 * z + 25 * bump + push + 0.1 * noise + z_noise
            moved[0, i], moved[1, i] = x, z
            weights[i] = -0.5 * (y - math.atan(x) - z * z / 20) ** 2
            top = max(top, weights[i])
        total = sum_x = sum_z = 0.0
        for i in range(count):
            weights[i] = weight = math.exp(weights[i] - top)
            total += weight
            sum_x += weight * moved[0, i]
            sum_z += weight * moved[1, i]
        parent, reached, offset = 0, weights[0], np.random.random()
        for i in range(count):
            while reached < (i + offset) * total / count and parent < count - 1:
                parent += 1
                reached += weights[parent]
            cloud[0, i], cloud[1, i] = moved[0, parent], moved[1, parent]
        return sum_x / total, sum_z / total

    @numba.njit
    def start(seed):
        np.random.seed(seed)
        return np.random.standard_normal((2, count))

    def run(givens, seed):
        cloud, moved, weights = start(seed), np.empty((2, count)), np.empty(count)
        return [step(cloud, moved, weights, t, y) for t, y in givens.tolist()]

    return run


BUILDERS = {
    "Nestrack": nestrack,
    "JAX, per step": functools.partial(in_jax, scan=False),
    "JAX, lax.scan": functools.partial(in_jax, scan=True),
    "particles": in_particles,
    "Stone Soup": in_stone_soup,
    "plain numba": in_plain_numba,
}


def serve(name):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    built = {}
    for line in sys.stdin:
        model, count, seed, rows = json.loads(line)
        if (key := (model, count, len(rows))) not in built:
            built[key] = BUILDERS[name](model, count)
            built[key](rows if "scan" in name else rows[:4], seed)()
        run = built[key](rows, seed)
        began = time.process_time()
        means = run()
        seconds = time.process_time() - began
        print(json.dumps([seconds, np.asarray(means).tolist()]), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
