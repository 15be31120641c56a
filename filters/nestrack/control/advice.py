"""Say what each sensor's scores show of the model, and what to change.

Advice needs a fault that is both large enough to matter and far beyond chance, since it is asked
for again and again, of many sensors.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.posterior.scores import SUMS
from nestrack.kernels.rows.target_record import NOTABLE, RECENT
from nestrack.model import Model
from nestrack.model.analysis.memo import once_per_model
from nestrack.model.language.calculus import derivative
from nestrack.model.language.distributions import Normal
from nestrack.model.language.graph import Node, leaves, substitute

_FEWEST_SCORES = 30
# In standard errors.
_SURE = 4.5
_BIAS, _HIGH_NIS, _LOW_NIS, _CORRELATION = 0.3, 1.5, 0.5, 0.25
_SHARE_SET_ASIDE, _SHARE_LOST, _FEWEST_UNUSED = 0.02, 0.05, 5
_MOST_SENTENCES, _MOST_DRAWS = 20, 32


class _Sums(NamedTuple):
    """One sensor's, in the order of `kernels.posterior.scores`."""

    readings: float
    set_aside: float
    lost: float
    repeats: float
    weight: float
    weight_squares: float
    total: float
    squares: float
    fourths: float
    products: float
    adapted_squares: float
    log_levels: float
    process_excess: float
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

    @property
    def noise_factor(self) -> float:
        """By how much the sensor's sd should be multiplied; 1 unless a level has lasted."""
        level = math.exp(self.log_levels / self.weight) if self.weight > 0 else 1.0
        if 1 / NOTABLE <= level <= NOTABLE:
            return 1.0
        # The levels are a coarse ladder, and the scores under them tell the rest.
        return level * math.sqrt(self.adapted_squares / self.weight) or level

    def figures(self) -> dict[str, float | None]:
        scored = ("bias", "nis", "autocorrelation")
        counts = {"count": round(self.readings), "set_aside": round(self.set_aside)}
        return counts | {key: getattr(self, key) if self.weight > 0 else None for key in scored}


def diagnose(
    model: Model, params: Mapping[str, float], blocks: Reals, means: Sequence[Sequence[float]]
) -> dict[str, Any]:
    """Return `sensors` and `advice`, from a record's sensors' blocks and some targets' means."""
    sensors, advice, wholes = {}, list[str](), list[_Sums]()
    for name, block in zip(model.observations, blocks.tolist(), strict=True):
        if name in model.constraints:
            continue
        own, recent = _Sums(*block[:SUMS]), _Sums(*block[RECENT : RECENT + SUMS])
        sensors[name] = own.figures() | {"recent": recent.figures()}
        found = _on_sensor(model, params, name, own)
        lately = (
            _on_sensor(model, params, name, recent) if own.readings > 2 * recent.readings else {}
        )
        change = recent.noise_factor / own.noise_factor
        if "spread" in lately and not 1 / NOTABLE <= change <= NOTABLE:
            found.pop("spread", None)  # It is the present level that matters.
        advice += found.values()
        # What has gone wrong lately hardly shows in the sums of a long stream.
        advice += [f"Lately: {text}" for kind, text in lately.items() if kind not in found]
        wholes.append(own)
    advice += _on_process_level(model, params, wholes)
    advice += dict.fromkeys(text for mean in means for text in model.advice(mean, params))
    if len(advice) > _MOST_SENTENCES:
        advice[_MOST_SENTENCES:] = [
            f"There are {len(advice) - _MOST_SENTENCES} more such findings."
        ]
    return {"sensors": sensors, "advice": advice}


def _on_sensor(model: Model, params: Mapping[str, float], name: str, sums: _Sums) -> dict[str, str]:
    """Return a sentence for each kind of fault."""
    # A model that decides for itself when to heed a reading gives its own advice on that.
    found = dict(_on_unused(name, sums)) if name in model.predictable else {}
    if sums.effective >= _FEWEST_SCORES and name not in model.self_weighted:
        found |= _on_scores(model, name, sums)
        if (factor := sums.noise_factor) != 1:
            fault = f"The noise of {name} is about {_rounded(factor)} times its stated sd."
            law = model.marginals[name]
            cure = (
                " Observe it with negative_binomial, whose size sets the spread."
                if law.discrete and factor > 1
                else _cure(model, params, [law.scale()], factor)
            )
            found["spread"] = found.get("spread", fault) + cure
    return found


def _on_process_level(model: Model, params: Mapping[str, float], sums: list[_Sums]) -> list[str]:
    weight = sum(own.weight for own in sums)
    if max((own.effective for own in sums), default=0) < _FEWEST_SCORES:
        return []
    factor = math.sqrt(max(1 + sum(own.process_excess for own in sums) / weight, 1e-6))
    if 1 / NOTABLE <= factor <= NOTABLE:
        return []
    cure = _cure(model, params, _process_gains(model), factor)
    return [f"The process noise is about {_rounded(factor)} times its stated sd.{cure}"]


def _cure(model: Model, params: Mapping[str, float], sds: list[Node], factor: float) -> str:
    """Name the parameters that some sds are in proportion to, and the values that scale them so."""
    graph, cures = model.graph, []
    read = leaves(sds, "scalar", "state")
    at = {x: graph.const(params.get(x.value, 1.0) or 1.0) for x in read}
    usual = substitute(sds, at)
    for leaf in (
        x for x in read if x.op == "scalar" and params.get(x.value) and x.value in model.params
    ):
        doubled = substitute(sds, at | {leaf: graph.const(2 * params[leaf.value])})
        pairs = [
            (a.value, b.value)
            for a, b in zip(usual, doubled, strict=True)
            if a.op == b.op == "const"
        ]
        powers = {round(math.log2(b / a), 2) for a, b in pairs if a and 0 < b / a < math.inf} - {0}
        if len(powers) == 1 and (power := powers.pop()) in (1, 0.5):  # An sd, or a variance.
            cures.append(
                f"{leaf.value} to about {_rounded(params[leaf.value] * factor ** (1 / power))}"
            )
    return f" Set {' and '.join(cures)}." if 0 < len(cures) <= 4 else " Multiply the sd by that."


def _on_unused(name: str, sums: _Sums) -> Iterable[tuple[str, str]]:
    count, wild = f"of {sums.readings:,.0f} readings of {name}", sums.set_aside - sums.repeats
    least = max(_SHARE_SET_ASIDE * sums.readings, _FEWEST_UNUSED)
    if wild >= least:
        yield (
            "wild",
            (
                f"{wild:,.0f} {count} were set aside as impossible. Check its units and "
                "raise its sd; if it does give wild values, observe it with student_t or a mixture."
            ),
        )
    if sums.repeats >= least:
        yield (
            "repeats",
            (
                f"{sums.repeats:,.0f} {count} only repeated the one before, and were set aside. "
                "The sensor has frozen, or its value is sent more often than it is measured."
            ),
        )
    # Finding a target takes eight rows or so, and may well be the target's doing.
    if sums.lost >= max(_SHARE_LOST * sums.readings, 4 * _FEWEST_UNUSED):
        yield (
            "lost",
            (
                f"The target was lost for {sums.lost:,.0f} {count}. Raise the process noise or "
                f"the sd of {name}, and check `initial` and the unit of time."
            ),
        )


def _on_scores(model: Model, name: str, sums: _Sums) -> Iterable[tuple[str, str]]:
    law, root = model.marginals[name], math.sqrt(sums.effective)
    correlation = sums.autocorrelation
    # Scores that follow each other tell less than as many independent ones.
    slack = (
        math.sqrt(min((1 + correlation) / max(1 - correlation, 1e-3), 9)) if correlation > 0 else 1
    )
    biased = abs(sums.bias) > max(_BIAS, _SURE * slack * math.sqrt(sums.variance) / root)
    if biased:
        yield (
            "bias",
            (
                f"{name} reads {'high' if sums.bias > 0 else 'low'}, by {abs(sums.bias):.2g} of "
                "its sd on average. Check its offset, scale and units"
                f"{_named(model, [law.location()])}, or add a state for its bias."
            ),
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
    process = (
        f"the process noise{_named(model, _process_gains(model))}"
        if wide or narrow or persists or alternates
        else ""
    )
    if wide:
        # Ranks can't show how far beyond all the simulated readings one lies.
        factor = f"{'' if isinstance(law, Normal) else 'at least '}{_times(spread)}"
        cure = f"{process}, or else {noise}" if persists else f"{noise}, or else {process}"
        yield "spread", f"{name} misses by {factor} times its stated sd. Raise {cure}."
    elif narrow:
        cure = f"{process}, or else {noise}" if alternates else f"{noise}, or else {process}"
        yield "spread", f"{name} misses by only {_times(spread)} times its stated sd. Lower {cure}."
    elif alternates:
        yield (
            "spread",
            (
                f"The misses of {name} alternate in sign (autocorrelation {correlation:.2f}), so "
                f"the estimate chases its noise. Lower {process}, or raise {noise}."
            ),
        )
    if persists:
        yield (
            "persistence",
            (
                f"The misses of {name} persist from one reading to the next (autocorrelation "
                f"{correlation:.2f}). Either the estimate lags, so raise {process}; or the "
                "sensor's error drifts, so add a state for it."
            ),
        )


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _times(variance: float) -> str:
    return _rounded(math.sqrt(variance))


@once_per_model
def _process_gains(model: Model) -> list[Node]:
    """Return the sds of the process noise."""
    moves = list(model.transition.values())
    draws = leaves(moves, "gauss")[:_MOST_DRAWS]
    return [gain for draw in draws for gain in derivative(moves, draw)]


def _named(model: Model, roots: Collection[Node]) -> str:
    """Return the parameters that some expressions read, in brackets, if they are few."""
    read = {node.value for node in leaves(roots, "scalar")}
    names = [name for name in model.params if name in read]
    return f" ({', '.join(names)})" if 0 < len(names) <= 4 else ""
