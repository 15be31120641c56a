"""The filters that an expert would pick. Each returns means and sds, as (rows, states)."""

import numpy as np

from benchmarks.zoo.equations import wrap

STEP = np.sqrt(3)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def expand(function, size, cross=False):
    """A function of white noise's mean, slopes and curvatures, by central differences."""
    axes, (i, j) = STEP * np.eye(size), np.triu_indices(size if cross else 0, 1)
    pairs = axes[:, i] + axes[:, j]
    values = function(np.hstack([np.zeros((size, 1)), axes, -axes, pairs, -pairs]))
    centre, up, down, far_up, far_down = np.split(
        values, np.cumsum([1, size, size, len(i)]), axis=1
    )
    bends = np.zeros((len(values), size, size))
    along = (up + down - 2 * centre) / STEP**2
    bends[:, range(size), range(size)] = along
    bends[:, i, j] = bends[:, j, i] = (
        (far_up + far_down - 2 * centre) / STEP**2 - along[:, i] - along[:, j]
    ) / 2
    return centre[:, 0] + along.sum(1) / 2, (up - down) / (2 * STEP), bends


def curvature_covariance(bends):
    return np.einsum("aij,bij->ab", bends, bends) / 2


def prior(model):
    mean, slopes, _ = expand(model.start, len(model.states))
    return mean, slopes @ slopes.T


def predict(model, mean, factor, known, cross=False):
    n = len(mean)
    return expand(
        lambda w: model.move(mean[:, None] + factor @ w[:n], w[n:], known), n + model.draws, cross
    )


def innovate(model, mean, factor, known, seen, cross=False):
    """The expansion of the observations' residuals, and the sensors' variances."""
    at_mean = model.sense(mean[:, None], known, seen)

    def misses(white):
        sensors = model.sense(mean[:, None] + factor @ white, known, seen)
        return np.array(
            [
                wrap(y - centre[1]) - wrap(sensor[1] - centre[1])
                if name in model.angles
                else y - sensor[1]
                for (name, y), sensor, centre in zip(seen.items(), sensors, at_mean, strict=True)
            ]
        )

    return *expand(misses, len(mean), cross), np.array(
        [np.mean(sensor[2]) ** 2 for sensor in at_mean]
    )


def correct(mean, factor, miss, slopes, bends, variances):
    """The posterior's mean and covariance, and the observations' log density."""
    noise = np.diag(variances) + curvature_covariance(bends)
    spread = slopes @ slopes.T + noise
    gain = np.linalg.solve(spread, slopes @ factor.T).T
    kept = factor - gain @ slopes
    loglik = -(miss @ np.linalg.solve(spread, miss) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    return mean - gain @ miss, kept @ kept.T + gain @ noise @ gain.T, loglik


def sigma_point(model, rows):
    """One Gaussian (Nørgaard et al., 2000). On a linear model this is the Kalman filter."""
    (mean, covariance), out = prior(model), []
    for moving, known, seen in model.events(rows):
        if moving:
            mean, slopes, bends = predict(model, mean, root(covariance), moving)
            covariance = slopes @ slopes.T + curvature_covariance(bends)
        if seen:
            factor = root(covariance)
            mean, covariance, _ = correct(mean, factor, *innovate(model, mean, factor, known, seen))
        out.append((mean, np.sqrt(np.diag(covariance))))
    return np.moveaxis(out, 1, 0)


def particles(model, rows, size=100_000):
    """A very large bootstrap filter."""
    rng, out = np.random.default_rng(0), []
    cloud, logs = model.start(rng.normal(size=(len(model.states), size)), rng), np.zeros(size)
    for moving, known, seen in model.events(rows):
        if moving:
            cloud = model.move(cloud, rng.normal(size=(model.draws, size)), moving, rng)
        logs += model.log_density(cloud, known, seen)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        mean = cloud @ weights
        out.append((mean, np.sqrt((cloud - mean[:, None]) ** 2 @ weights)))
        if weights @ weights > 2 / size:
            picks = np.searchsorted(weights.cumsum(), (np.arange(size) + rng.random()) / size)
            cloud, logs = cloud[:, picks.clip(max=size - 1)], np.zeros(size)
    return np.moveaxis(out, 1, 0)
