"""Say what each sensor's scores show of the model, and what to change.

Advice needs a fault that is both large enough to matter and far beyond chance, since it is asked
for again and again, of many sensors.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.model.language.calculus import derivative
from nestrack.model.language.distributions import Normal
from nestrack.model.language.graph import Node, leaves

_FEWEST_SCORES = 30
# In standard errors.
_SURE = 4.5
_BIAS, _HIGH_NIS, _LOW_NIS, _CORRELATION = 0.3, 1.5, 0.5, 0.25
_SHARE_SET_ASIDE, _SHARE_LOST, _FEWEST_UNUSED = 0.02, 0.05, 5
_MOST_SENTENCES, _MOST_DRAWS = 20, 32
_PROCESS_NOISES: WeakKeyDictionary[Model, str] = WeakKeyDictionary()


class _Sums(NamedTuple):
    """One sensor's, in the order of `kernels.posterior.scores`."""

    readings: float
    set_aside: float
    lost: float
    weight: float
    weight_squares: float
    total: float
    squares: float
    fourths: float
    products: float
    last: float

    @property
    def bias(self) -> float:
        return self.total / self.weight

    @property
    def nis(self) -> float:
        return self.squares / self.weight

    @property
    def variance(self) -> float:
        return max(self.nis - self.bias * self.bias, 0.0)

    @property
    def autocorrelation(self) -> float:
        covariance = self.products / self.weight - self.bias * self.bias
        return min(max(covariance / self.variance, -1.0), 1.0) if self.variance > 0 else 0.0

    @property
    def effective(self) -> float:
        """How many equally weighted scores would tell as much."""
        return self.weight * self.weight / self.weight_squares if self.weight_squares > 0 else 0.0


def diagnose(model: Model, sums: Reals) -> dict[str, Any]:
    """Return `sensors` and `advice`, from the (observations, SUMS) sums."""
    sensors, advice = {}, list[str]()
    for name, row in zip(model.observations, sums.tolist(), strict=True):
        own = _Sums(*row)
        sensors[name] = {"count": int(own.readings), "set_aside": int(own.set_aside)} | {
            key: getattr(own, key) if own.weight > 0 else None
            for key in ("bias", "nis", "autocorrelation")
        }
        advice += _on_unused(name, own)
        if own.effective >= _FEWEST_SCORES:
            advice += _on_scores(model, name, own)
    if len(advice) > _MOST_SENTENCES:
        advice[_MOST_SENTENCES:] = [
            f"There are {len(advice) - _MOST_SENTENCES} more such findings."
        ]
    return {"sensors": sensors, "advice": advice}


def _on_unused(name: str, sums: _Sums) -> Iterable[str]:
    count = f"of {sums.readings:,.0f} readings of {name}"
    if sums.set_aside >= max(_SHARE_SET_ASIDE * sums.readings, _FEWEST_UNUSED):
        yield (
            f"{sums.set_aside:,.0f} {count} were set aside as impossible. Check its units and "
            "raise its sd; if it does give wild values, observe it with student_t or a mixture."
        )
    # One search takes eight rows or so, and may well be the target's doing.
    if sums.lost >= max(_SHARE_LOST * sums.readings, 4 * _FEWEST_UNUSED):
        yield (
            f"The target was lost for {sums.lost:,.0f} {count}. Raise the process noise or the sd "
            f"of {name}, and check `initial` and the unit of time."
        )


def _on_scores(model: Model, name: str, sums: _Sums) -> Iterable[str]:
    law, root = model.marginals[name], math.sqrt(sums.effective)
    correlation = sums.autocorrelation
    # Scores that follow each other tell less than as many independent ones.
    slack = (
        math.sqrt(min((1 + correlation) / max(1 - correlation, 1e-3), 9)) if correlation > 0 else 1
    )
    biased = abs(sums.bias) > max(_BIAS, _SURE * slack * math.sqrt(sums.variance) / root)
    if biased:
        yield (
            f"{name} reads {'high' if sums.bias > 0 else 'low'}, by {abs(sums.bias):.2g} of its sd "
            f"on average. Check its offset, scale and units{_named(model, [law.location()])}, "
            "or add a state for its bias."
        )
    spread = sums.variance if biased else sums.nis
    error = math.sqrt(max(sums.fourths / sums.weight - sums.nis * sums.nis, 0.0)) / root
    # On a log scale; and the scores' own tails count, since one wild reading proves nothing.
    error = max(error / max(sums.nis, 1e-300), math.sqrt(2) / root)
    noise = f"the sd of {name}{_named(model, [law.scale()])}"
    persists = correlation > max(_CORRELATION, _SURE / root)
    alternates = -correlation > max(_CORRELATION, _SURE / root)
    wide = spread > _HIGH_NIS and math.log(spread) > _SURE * error
    narrow = 0 < spread < _LOW_NIS and -math.log(spread) > _SURE * error
    process = _process_noise(model) if wide or narrow or persists or alternates else ""
    if wide:
        # Ranks can't show how far beyond all the simulated readings one lies.
        factor = f"{'' if isinstance(law, Normal) else 'at least '}{_times(spread)}"
        cure = f"{process}, or else {noise}" if persists else f"{noise}, or else {process}"
        yield f"{name} misses by {factor} times its stated sd. Raise {cure}."
    elif narrow:
        cure = f"{process}, or else {noise}" if alternates else f"{noise}, or else {process}"
        yield f"{name} misses by only {_times(spread)} times its stated sd. Lower {cure}."
    elif alternates:
        yield (
            f"The misses of {name} alternate in sign (autocorrelation {correlation:.2f}), so the "
            f"estimate chases its noise. Lower {process}, or raise {noise}."
        )
    if persists:
        yield (
            f"The misses of {name} persist from one reading to the next (autocorrelation "
            f"{correlation:.2f}). Either the estimate lags, so raise {process}; or the sensor's "
            "error drifts, so add a state for it."
        )


def _times(variance: float) -> str:
    return f"{float(f'{math.sqrt(variance):.2g}'):g}"


def _process_noise(model: Model) -> str:
    """Name the process noise. Finding its parameters is slow in a large model, so they are kept."""
    if model not in _PROCESS_NOISES:
        moves = list(model.transition.values())
        draws = leaves(moves, "gauss")[:_MOST_DRAWS]
        gains = [gain for draw in draws for gain in derivative(moves, draw)]
        _PROCESS_NOISES[model] = f"the process noise{_named(model, gains)}"
    return _PROCESS_NOISES[model]


def _named(model: Model, roots: Collection[Node]) -> str:
    """Return the parameters that some expressions read, in brackets, if they are few."""
    read = {node.value for node in leaves(roots, "scalar")}
    names = [name for name in model.params if name in read]
    return f" ({', '.join(names)})" if 0 < len(names) <= 4 else ""
