"""Every filter can start from a sum of Gaussians, as it must when its model is changed."""

import numpy as np
import pytest

from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.model import load_model
from nestrack.resolution import resolve
from nestrack.settings import Settings

MEANS = np.array([[0.0, 5.0], [2.0, 3.0]])
ROOT = np.array([[1.0, 0.8], [0.0, 0.6]])
MIXTURE = GaussianMixture(np.array([0.5, 0.5]), MEANS, np.array([ROOT, ROOT]), np.zeros(2, int))
COVARIANCE = ROOT.T @ ROOT + [[1, -1], [-1, 1]]


@pytest.mark.parametrize(
    ("sizes", "move", "tolerance"),
    [
        ({"kind": "kalman"}, "x", 1e-9),
        ({"kind": "auto"}, "sin(x)", 1e-9),
        ({"kind": "rbpf", "outer": 4000}, "sin(x)", 0.15),
        ({"kind": "la-dpf"}, "sin(x)", 0.15),
        ({"kind": "enkf", "members": 4000}, "x", 0.15),
    ],
)
def test_the_belief_has_the_mixtures_moments(sizes, move, tolerance):
    model = {
        "initial": {"x": "normal(0, 1)", "z": "normal(0, 1)"},
        "transition": {"x": f"normal({move}, 1)", "z": "normal(z + x, 1)"},
        "observe": {"y": "normal(z, 1)"},
    }
    _, algorithm = resolve(Settings(model=model, filter=sizes), load_model(model))
    belief = algorithm.from_mixture(MIXTURE, 5)
    assert belief.mean == pytest.approx([1, 4], abs=tolerance)
    assert algorithm.covariance(belief) == pytest.approx(COVARIANCE, abs=tolerance)
