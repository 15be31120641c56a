"""What a cloud's summary says of it. Python and the row kernels both use these functions."""

import math


def effective_share(squares: float, count: int) -> float:
    """Return the ESS as a fraction, given the sum of so many squared weights."""
    ess = 1 / (squares * count)
    return 1.0 if ess > 1 else ess


def angle_moments(cos: float, sin: float, cos_sd: float, sin_sd: float) -> tuple[float, float]:
    """Return an angle's mean and circular sd, from the moments of its cosine and its sine."""
    angle = math.atan2(sin, cos)
    # The variances of sine and cosine add to 1 - R², with no cancellation.
    variance = sin_sd * sin_sd + cos_sd * cos_sd
    spread = min(math.sqrt(-math.log1p(-variance)), math.pi) if variance < 1 else math.pi
    return math.pi if angle == -math.pi else angle, spread
