"""Search for a lost block alone, and leave the others as they are."""

import math
from dataclasses import replace

import numpy as np

from nestrack.algorithms.base import STAY, Belief, Step, Widening
from nestrack.algorithms.nested.blocks.beliefs import BlockBelief
from nestrack.algorithms.particle.cloud import CloudFilter
from nestrack.algorithms.particle.tempering import temper
from nestrack.model.analysis.guide import residuals_of
from nestrack.model.analysis.independence import Block
from nestrack.model.tapes.evaluation import evaluate, uniforms

# A part is lost if a reading lies so many standard deviations from its prediction.
_LOST = 4.5
_DRAWS = 512


def temper_blocks(
    algorithm: CloudFilter, before: Belief | None, step: Step, widening: Widening, key: int
) -> Belief:
    """Like `temper`, but widen and temper only the parts whose readings are far off.

    If most blocks are off, the cause is common to them, and the whole is tempered as one cloud.
    """
    if not algorithm.settings.blocks:
        return temper(algorithm, before, step, widening, key)
    belief = algorithm.step(before, replace(step, observed=0, guided=False))
    if not isinstance(belief, BlockBelief):
        return temper(algorithm, before, step, widening, key)
    layout, staying = belief.layout, replace(step, motion=STAY, guided=False)
    outer, blocks = layout.separation.outer, layout.separation.blocks
    far, loglik, left = _far_off(belief, step, key), 0.0, step.observed
    if far & layout.bits(outer):
        belief = _find(belief, outer, staying, widening, key)
        if not isinstance(belief, BlockBelief):
            return belief
        far, loglik, left = _far_off(belief, step, key), belief.loglik, left & ~layout.bits(outer)

    seen = [block for block in blocks if step.observed & layout.bits(block)]
    lost = [block for block in seen if far & layout.bits(block)]
    if len(lost) > max(len(seen) / 2, 1):
        return temper(algorithm, before, step, widening, key)
    others = left & ~sum(map(layout.bits, lost))
    if left == step.observed:
        belief = algorithm.step(before, replace(step, observed=others))
    else:
        belief = algorithm.step(belief, replace(staying, observed=others))
    for number, block in enumerate(lost, 1):
        if isinstance(belief, BlockBelief):
            loglik += belief.loglik
            belief = _find(belief, block, staying, widening, key ^ number << 36)
    belief.loglik += loglik
    return belief


def _far_off(belief: BlockBelief, step: Step, key: int) -> int:
    """Return the bits of the observations that a prediction misses by far."""
    algorithm, model = belief.layout.filter, belief.layout.model
    tape = algorithm.tapes.cache.get(
        "residuals", lambda: algorithm.tapes.compile(residuals_of(model))
    )
    scalars = belief.layout.flagged(step).scalars
    residuals = evaluate(tape, scalars, _DRAWS, algorithm.sample(belief, _DRAWS, key))
    with np.errstate(all="ignore"):
        near = np.abs(residuals.mean(axis=1)) < _LOST * np.sqrt(1 + residuals.var(axis=1))
    return sum(1 << bit for bit in np.flatnonzero(~near).tolist())


def _find(belief: BlockBelief, part: Block, step: Step, widening: Widening, key: int) -> Belief:
    """Temper by one part's sensors, with only its columns widened, and keep only those columns."""
    layout, algorithm = belief.layout, belief.layout.filter
    rows, spread = layout.numbers([part]), np.zeros_like(widening.spread)
    spread[rows] = widening.spread[rows]
    own = layout.flagged(replace(step, observed=step.observed & layout.bits(part)))
    found = temper(algorithm, belief, own, widening._replace(spread=spread), key)
    if found.loglik == -math.inf:
        return found
    count = len(belief.factors.weights) * layout.width
    order = np.argsort(uniforms(1, count, key + 5)[0], kind="stable")
    values = algorithm.sample(found, count, key + 6)[rows][:, order]
    mended = replace(belief, factors=layout.with_part(belief.factors, part, values))
    after = algorithm.step(mended, replace(step, observed=0))
    after.loglik += found.loglik
    return after
