"""Turns rates and diffusions into one sub-step of a move: a Runge-Kutta step with its noise.

Two scalars place the sub-step within its move: the share of `dt` that is `DONE` before it, and the
share that is `LEFT` after it. While both are 0, the sub-step is the whole move.
"""

from __future__ import annotations

from dataclasses import dataclass

from nestrack.model.language.graph import Node

DONE, LEFT = "~done", "~left"
# The scalar that is 1 in a move before which the accumulators restart.
RESTART = "~restart"


@dataclass(frozen=True)
class Rates:
    """What is needed to cut a move into sub-steps."""

    max_step: float | None
    """Infinite if one step is exact; None if each move must find its own."""
    flow: dict[str, Node]
    """Each state that has a rate, after one sub-step without noise."""
    kicks: dict[str, Node]
    """The sd of the noise that each of them is given directly in one sub-step."""
