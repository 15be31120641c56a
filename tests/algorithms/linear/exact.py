"""Exact answers, computed from matrices by the textbook formulas and nothing of the library's."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

STATES = ["a", "b", "c"]
SENSORS = ["p", "q"]
F = np.array([[0.8, 0.3, 0.0], [-0.2, 0.7, 0.25], [0.1, -0.3, 0.6]])
H = np.array([[1.0, 0.5, 0.0], [0.0, -0.7, 1.0]])
B = np.array([1.0, 0.0, -0.5])
Q = np.array([[0.5, 0.3, -0.2], [0.3, 0.6, 0.1], [-0.2, 0.1, 0.4]])
R = np.array([[1.0, 0.4], [0.4, 0.8]])
P0 = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.4], [0.2, -0.4, 1.5]])


def _sum(weights, names):
    return " + ".join(f"{weight}*{name}" for weight, name in zip(weights, names, strict=True))


def coupled(q=Q):
    """Three coupled states with an input, and correlated start, process and sensor noises."""
    return {
        "inputs": {"u": 0},
        "initial": {name: f"1 + s{name}" for name in STATES},
        "noise": [
            {"names": [f"s{name}" for name in STATES], "cov": P0.tolist()},
            {"names": [f"w{name}" for name in STATES], "cov": [[f"{x}*dt" for x in r] for r in q]},
            {"names": [f"e{name}" for name in SENSORS], "cov": R.tolist()},
        ],
        "transition": {
            name: f"{_sum(F[i], STATES)} + {B[i]}*u*dt + w{name}" for i, name in enumerate(STATES)
        },
        "observe": {name: f"{_sum(H[i], STATES)} + e{name}" for i, name in enumerate(SENSORS)},
    }


def coupled_rows(count, q=Q):
    """Rows at uneven and repeated times, with channels missing."""
    rng = np.random.default_rng(5)
    x, t, u, rows = rng.multivariate_normal(np.ones(3), P0), 0.0, 0.0, []
    for index in range(count):
        if dt := float(rng.choice([0, 0.5, 1, 2])) if index else 0.0:
            t, x = t + dt, rng.multivariate_normal(F @ x + B * u * dt, q * dt)
        y, u = rng.multivariate_normal(H @ x, R), rng.normal()
        values = {name: y[i] for i, name in enumerate(SENSORS) if rng.random() < 0.7}
        rows.append({"t": t, "values": {"u": u, **values}})
    return rows


@dataclass
class Gaussian:
    mean: np.ndarray
    cov: np.ndarray
    loglik: float = 0.0

    def moved(self, f, shift, q):
        return Gaussian(f @ self.mean + shift, f @ self.cov @ f.T + q)

    def seen(self, h, y, r):
        if not len(y):
            return Gaussian(self.mean, self.cov)
        s = h @ self.cov @ h.T + r
        gain, gap = self.cov @ h.T @ np.linalg.inv(s), y - h @ self.mean
        loglik = stats.multivariate_normal(cov=s).logpdf(gap)
        return Gaussian(self.mean + gain @ gap, self.cov - gain @ s @ gain.T, loglik)


def coupled_answers(rows, q=Q):
    belief, t, u = Gaussian(np.ones(3), P0), rows[0]["t"], 0.0
    for row in rows:
        if dt := row["t"] - t:
            belief = belief.moved(F, B * u * dt, q * dt)
        t, u = row["t"], row["values"]["u"]
        keep = [i for i, name in enumerate(SENSORS) if name in row["values"]]
        y = np.array([row["values"][SENSORS[i]] for i in keep])
        belief = belief.seen(H[keep], y, R[np.ix_(keep, keep)])
        yield belief


def switching_answer(ys, chances, decay, process_sd, sensor_sd):
    """Sum over every path of a two-valued mode that starts at 0, for a scalar x ~ N(0, 1).

    Returns the last mean and sd of x, the chance of mode 1, and the total log likelihood.
    """
    paths = []
    for modes in itertools.product([0, 1], repeat=len(ys) - 1):
        modes, belief, log_weight = (0, *modes), Gaussian(np.zeros(1), np.eye(1)), 0.0
        for k, (mode, y) in enumerate(zip(modes, ys, strict=True)):
            if k:
                log_weight += np.log(chances[modes[k - 1]][mode])
                belief = belief.moved(np.eye(1) * decay[mode], 0, process_sd[mode] ** 2)
            belief = belief.seen(np.eye(1), np.array([y]), sensor_sd[mode] ** 2)
            log_weight += belief.loglik
        paths.append((log_weight, belief.mean.item(), belief.cov.item(), modes[-1]))
    logs, means, variances, last = np.transpose(paths)
    weights = special.softmax(logs)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return mean, sd, weights @ last, special.logsumexp(logs)
