"""Decide from a model's structure whether a nested filter gets blocks, and how large it is."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from typing import NamedTuple

from nestrack.algorithms.base import refuse_rotations
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.analysis.independence import Separation, find_cut, separate
from nestrack.model.analysis.memo import once_per_model
from nestrack.model.language.graph import leaves
from nestrack.model.language.names import suggestion
from nestrack.settings import OrderingSettings, Settings

# With fewer blocks that are observed, one joint cloud does as well.
_FEWEST_BLOCKS = 3
_CANDIDATES = 4
# Inner particles for blocks of one state, two, and so on. Larger blocks don't suit a small cloud.
_INNER = (72, 160, 256, 384, 384, 384)
# Groups for one outer state, two, and more; and where every block has a Kalman filter.
_GROUPS, _KALMAN_GROUPS, _KALMAN_INNER = (64, 96, 128), 256, 32
# Fewer blocks than this leave time for more groups, up to so many times more.
_USUAL_BLOCKS, _MOST_SPARE = 16, 4
# With more sampled blocks, their errors add up in a group's weight. So particles move from the
# groups to the inner clouds, by this power of the number of blocks, and up to this factor.
_SHIFT_POWER, _MOST_SHIFT = 0.4, 2.0


class BlockDefaults(NamedTuple):
    """Settings for `la-dpf`."""

    splits: list[list[str]]
    blocks: list[list[str]]
    outer: int
    inner: int
    candidates: int
    largest: int
    """The most states in a block that is sampled; 0 if all are linear."""


@once_per_model
def block_defaults(model: Model) -> BlockDefaults | None:
    """Return settings for the filter with blocks if that is the right one for a model.

    It is when a few outer states leave several observed blocks, none of them large unless it is
    linear, and no sampled state is a constant, whose values particles could never renew.
    """
    cut = find_cut(model)
    separation = separation_under(model, cut) if cut else None
    if separation is None or separation.observed_blocks() < _FEWEST_BLOCKS:
        return None
    sampled = [x.columns for x in separation.blocks if not separation.is_linear(model, x)]
    largest = max((len(set(columns).intersection(model.states)) for columns in sampled), default=0)
    columns = [*separation.outer.columns, *(x for columns in sampled for x in columns)]
    if largest > len(_INNER) or any(_is_unknown_constant(separation, x) for x in columns):
        return None
    groups = _GROUPS[min(len(cut), len(_GROUPS)) - 1] if largest else _KALMAN_GROUPS
    groups *= min(max(_USUAL_BLOCKS // len(separation.blocks), 1), _MOST_SPARE)
    inner = _INNER[largest - 1] if largest else _KALMAN_INNER
    shift = min(max(len(sampled) / _USUAL_BLOCKS, 1) ** _SHIFT_POWER, _MOST_SHIFT)
    groups, inner = round(groups / shift), 8 * round(inner * shift / 8)
    blocks = separation.named(model)
    return BlockDefaults([cut], blocks, groups // _CANDIDATES, inner, _CANDIDATES, largest)


def _is_unknown_constant(separation: Separation, column: str) -> bool:
    move = separation.transition[column]
    fixed = move.op == "state" and move.value == column
    return fixed and bool(leaves([separation.initial[column]], "gauss", "uniform"))


def separation_under(model: Model, split: Sequence[str]) -> Separation | None:
    """Return the smallest blocks under a split, if there are several."""
    with suppress(SettingsError):
        refuse_rotations(model, "filter.blocks")
        separation = separate(model, split)
        if len(separation.named(model)) > 1:
            return separation
    return None


def settle_blocks(settings: Settings, model: Model) -> None:
    """Fill in a nested filter's blocks, splits and sizes, before it gets its usual defaults."""
    chosen, ordering = settings.filter, settings.ordering or OrderingSettings()
    if chosen.blocks == [] or (
        chosen.blocks is None and (model.proposal or _is_resolved(settings))
    ):
        return
    if not all(split and set(split) <= set(model.states) for split in ordering.splits or []):
        return  # Refused where the splits are checked.
    defaults = block_defaults(model)
    if chosen.blocks:
        ordering.splits = ordering.splits or [outer_states(model, chosen.blocks)]
    elif defaults and not ordering.splits:
        ordering.splits, chosen.blocks = deepcopy((defaults.splits, defaults.blocks))
    else:
        cut = find_cut(model)
        splits = ordering.splits or ([cut] if cut else [])
        found = next(filter(None, (separation_under(model, split) for split in splits)), None)
        if found is None:
            return
        chosen.blocks = found.named(model)
    switches = ordering.policy != "fixed" and len(ordering.splits or ()) != 1
    if switches and len(chosen.blocks) > 1:
        # A joint cloud can have even groups while it starves within them.
        ordering.reward = ordering.reward or "likelihood"
    settings.ordering = ordering

    if defaults and len(chosen.blocks) > 1:
        candidates = 1 if chosen.kind in ("dpf", "ea-rbpf") else chosen.candidates or _CANDIDATES
        chosen.outer = chosen.outer or max(defaults.outer * defaults.candidates // candidates, 1)
        chosen.inner = chosen.inner or defaults.inner


def _is_resolved(asked: Settings) -> bool:
    """Tell whether these are a session's settings in full; without `blocks`, it has none."""
    sizes, ordering = asked.filter, asked.ordering or OrderingSettings()
    needed = (sizes.outer, sizes.inner, sizes.resampling, sizes.resample_below, ordering.splits)
    return None not in (*needed, ordering.policy, asked.gate, asked.recovery, asked.tuning.proposal)


def outer_states(model: Model, blocks: Sequence[Sequence[str]]) -> list[str]:
    """Return the states that are in no block; raise SettingsError if the blocks are ill-formed."""
    if not all(blocks):
        raise SettingsError("filter.blocks: each block needs at least one state")
    inner, states = Counter(name for block in blocks for name in block), frozenset(model.states)
    for name, count in inner.items():
        if name not in states:
            hint = suggestion(name, model.states)
            raise SettingsError(f"filter.blocks: {name[:128]!r} is not a state{hint}")
        if count > 1:
            raise SettingsError(f"filter.blocks: {name} is listed twice")
    if len(inner) == len(states):
        raise SettingsError(
            "filter.blocks: a nested filter's blocks hold only the inner states; "
            "leave the outer ones out, or use mpf"
        )
    return [state for state in model.states if state not in inner]


def separations(
    model: Model, blocks: Sequence[Sequence[str]], splits: Sequence[tuple[str, ...]]
) -> dict[tuple[str, ...], Separation]:
    """Return the blocks of each split that has several.

    `blocks` belong to the split whose inner states they hold. Other splits get their smallest.
    """
    outer = outer_states(model, blocks)
    refuse_rotations(model, "a filter with `blocks`")
    if model.proposal:
        raise SettingsError(
            "filter.blocks: the model's own proposal draws all inner states together; "
            "remove `proposal`, as the guided one works with blocks"
        )
    if set(outer) not in map(set, splits):
        listed = ", ".join(outer[:3]) + (f" and {len(outer) - 3} more" if len(outer) > 3 else "")
        raise SettingsError(
            f"filter.blocks: they must hold all the inner states of one split, but they leave "
            f"{listed}, which is not among ordering.splits"
        )
    found = {}
    for split in splits:
        if set(split) != set(outer):
            separation = separation_under(model, split)
        else:
            separation = separate(model, split, blocks) if len(blocks) > 1 else None
        if separation:
            found[split] = separation
    return found
