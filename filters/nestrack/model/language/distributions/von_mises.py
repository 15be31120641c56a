"""The von Mises distribution, which is to the circle what the normal is to the line."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable

import numpy as np

from nestrack.model.language.distributions.base import Distribution
from nestrack.model.language.graph import Node, call
from nestrack.model.language.tables import Table


class VonMises(Distribution):
    kind = "von_mises"
    wraps = True

    def sample(self, label: Hashable) -> Node:
        """Bend a normal draw into the angle that has the same quantile."""
        mean, kappa = self.args
        z = self.graph.gauss(label)
        width = call("where", call("lt", kappa, 0), math.nan, 1 / call("sqrt", 1 + kappa))
        return mean + width * _quantiles()(width, z)

    def draw(self, label: Hashable) -> Node:
        return self.sample(label)

    def log_density(self, value: Node, circular: bool = False) -> Node:
        mean, kappa = self.args
        density = self.log_peak() - (2 * kappa) * call("sin", 0.5 * (value - mean)) ** 2
        return call("where", call("lt", kappa, 0), math.nan, density)

    def log_peak(self) -> Node:
        return -call("log", math.tau * call("i0e", self.args[1]))

    def location(self) -> Node:
        return self.args[0]

    def scale(self) -> Node:
        """Match the mean cosine with a wrapped normal's, up to the sd of a uniform angle."""
        kappa = self.args[1]
        matched = call("sqrt", -2 * call("log", call("i1e", kappa) / call("i0e", kappa)))
        sd = call("where", call("lt", kappa, 1e6), matched, 1 / call("sqrt", kappa))
        return call("min", sd, math.pi / math.sqrt(3))

    def shifted(self, offset: Node, gain: Node) -> Distribution | None:
        if gain.equals(1) or gain.equals(-1):
            return VonMises(offset + gain * self.args[0], self.args[1])
        return None


@functools.cache
def _quantiles() -> Table:
    """Tabulate the angle over its width, by the width 1/√(1 + kappa) and a normal quantile."""
    from scipy.special import ndtri  # Slow to import, and seldom needed.

    widths, normals = np.linspace(0, 1, 257), np.linspace(-8, 8, 1025)
    rows = [normals]
    for width in widths[1:]:
        angles = np.linspace(0, min(math.pi, 16 * width), 2049)
        middles = (angles[1:] + angles[:-1]) / 2
        masses = np.exp(-2 * (width**-2 - 1) * np.sin(middles / 2) ** 2)
        beyond = np.cumsum(masses[::-1])[::-1]
        # The last angle has no mass beyond it, so it stands for every larger normal quantile.
        known = -ndtri(beyond / (2 * beyond[0]))
        half = np.interp(np.abs(normals), [*known, known[-1] + 1], angles)
        rows.append(np.sign(normals) * half / width)
    return Table([widths, normals], np.array(rows))
