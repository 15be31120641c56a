"""Put one target's estimates in the form of replies."""

from __future__ import annotations

from itertools import compress
from typing import Any, Literal, NotRequired, TypedDict, cast

import numpy as np

from nestrack.algorithms.base import Filter
from nestrack.algorithms.registry import KINDS
from nestrack.control.target import Outcome, Target
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows import target_record as at
from nestrack.posterior import Readout
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.points import points_of
from nestrack.settings import OrderingSettings, Settings

Status = Literal["ok", "outlier", "recovered", "lost"]
STATUSES: tuple[Status, ...] = ("ok", "outlier", "recovered", "lost")
# A sensor is noisy from this level on.
_NOISY = 2.5
Reply = dict[str, Any]


class Adapted(TypedDict, total=False):
    """The factors on the stated sds that are in force, where they are far from 1."""

    process: float
    sensors: dict[str, float]


class Estimate(TypedDict):
    """The reply to one target's row. `docs/api.md` describes the keys."""

    type: Literal["estimate"]
    index: int
    t: float
    mean: dict[str, float]
    std: dict[str, float]
    ess: float
    loglik: float
    status: Status
    filter: str
    ordering: NotRequired[dict[str, Any]]
    tuning: NotRequired[dict[str, float]]
    set_aside: NotRequired[list[str]]
    adapted: NotRequired[Adapted]
    cov: NotRequired[list[list[float]]]
    outputs: NotRequired[dict[str, dict[str, float | None]]]
    innovations: NotRequired[dict[str, dict[str, float]]]
    note: NotRequired[str]


class Estimates:
    def __init__(self, target: Target, settings: Settings) -> None:
        self._target, self._layout, self._settings = target, target.layout, settings
        self._filter, model = target.stepper.filter, target.layout.model
        self._states, self._sensors = model.states, model.observations
        self.readout = Readout(target.stepper, settings.quantiles) or None
        self._outputs = () if settings.quantiles else tuple(model.outputs)
        self.is_wide = bool(settings.covariance or self._outputs)
        """Whether the replies to a kernel's rows need their Gaussians."""
        self._is_tuned = bool(settings.tuning.params) or settings.tuning.proposal != "prior"
        self._gaussian_kind = KINDS[type(self._filter.running(None))]
        self._sds = slice(at.MOMENTS + len(self._states), self._layout.findings_at)
        self.findings_at = self._layout.findings_at
        self._remarkable = self.findings_at + at.REMARKABLE
        self.follow()
        self.first_chances = self.chances

    def follow(self) -> None:
        """Note the chance of each split, which the replies to a kernel's rows repeat."""
        ordering, bandit = self._settings.ordering, self._target.stepped.ordering
        untried = _untried_chances(ordering) if ordering and not bandit else []
        self.chances = bandit.probabilities() if bandit else untried

    def plain(self, index: int, numbers: list[float]) -> Estimate:
        """Return the reply that an estimate's numbers give by themselves."""
        states = self._states
        reply: Estimate = {
            "type": "estimate",
            "index": index,
            "t": numbers[at.TIME],
            "mean": dict(zip(states, numbers[at.MOMENTS :])),  # noqa: B905
            "std": dict(zip(states, numbers[self._sds])),  # noqa: B905
            "ess": 1.0,
            "loglik": numbers[at.LOGLIK],
            "status": "ok",
            "filter": self._gaussian_kind,
        }
        if self.chances:
            reply["ordering"] = {"outer": [], "probabilities": self.chances.copy()}
        if self._is_tuned:
            reply["tuning"] = {}
        if len(numbers) > self._remarkable and numbers[self._remarkable]:
            self._add_findings(reply, numbers)
        return reply

    def _add_findings(self, reply: Estimate, numbers: list[float]) -> None:
        layout, low = self._layout, 1 / at.NOTABLE
        if status := numbers[layout.findings_at + at.STATUS]:
            reply["status"] = STATUSES[int(status)]
        if any(faults := numbers[layout.faults]):
            reply["set_aside"] = list(compress(self._sensors, faults))
        process, *levels = numbers[layout.found_levels]
        adapted: Adapted = {} if low <= process <= at.NOTABLE else {"process": round(process, 4)}
        if levels and not low <= min(levels) <= max(levels) <= at.NOTABLE:
            pairs = zip(self._sensors, levels)  # noqa: B905
            adapted["sensors"] = {k: round(x, 4) for k, x in pairs if not low <= x <= at.NOTABLE}
        if adapted:
            reply["adapted"] = adapted

    def of_one(self, index: int, estimates: Reals) -> Estimate | Reply:
        """Return the reply to the one row that a kernel took."""
        if self.is_wide:
            return self.replies(index, estimates)[0]
        return self.plain(index, estimates[0, : self._layout.estimate_width].tolist())

    def replies(self, first_index: int, estimates: Reals) -> list[Reply]:
        """Return the replies to rows that a kernel took."""
        needed = estimates[:, : self._layout.estimate_width]
        if len(needed) > 8 and not needed[:, self._remarkable].any():
            needed = needed[:, : self._layout.findings_at]
        replies = [*map(self.plain, range(first_index, first_index + len(needed)), needed.tolist())]
        if self.is_wide:
            self._add_from_gaussians(replies, estimates)
        return cast(list[Reply], replies)

    def _add_from_gaussians(self, replies: list[Estimate], estimates: Reals) -> None:
        assert self._target.rows is not None
        means, covariances, scalars = self._target.rows.moments(estimates)
        if self._settings.covariance:
            size = len(self._states)
            stated, sds = covariances[:, :size, :size], estimates[:, self._sds]
            # An angle's sd stops at π, and the covariance's diagonal is the sds' squares.
            own = np.sqrt(np.einsum("kii->ki", stated))
            scale = np.divide(sds, own, out=np.ones_like(own), where=own > 0)
            scaled = stated * (scale[:, :, None] * scale[:, None, :])
            for reply, cov in zip(replies, scaled.tolist(), strict=True):
                reply["cov"] = cov
        if self._outputs and self.readout:
            found = self.readout.outputs_of(Beliefs.of_gaussians(means, covariances, scalars))
            for reply in replies:
                reply["outputs"] = {}
            for name, *moments in zip(self._outputs, *found, strict=True):
                for reply, mean, std in zip(replies, *(x.tolist() for x in moments), strict=True):
                    pair = (
                        {"mean": mean, "std": std} if mean == mean else {"mean": None, "std": None}
                    )
                    reply["outputs"][name] = pair

    def of_step(self, index: int, estimate: list[float], ess: float, running: Filter) -> Estimate:
        """Return the reply to a row that the controllers steered, and that this filter took."""
        stepped = self._target.stepped
        if bandit := stepped.ordering:
            self.chances = bandit.probabilities()
        reply = self.plain(index, estimate)
        reply["ess"], reply["filter"] = ess, KINDS[type(running)]
        if self.chances and running.splits:
            reply["ordering"]["outer"] = list(running.splits[bandit.chosen if bandit else 0])
        if self._is_tuned:
            reply["tuning"] = stepped.tuned()
        return reply

    def of_outcome(
        self, index: int, own: Outcome, newest: Outcome, move: dict[str, float]
    ) -> Reply:
        """Return the reply to any row. If it was late, the `newest` is another."""
        target, layout, estimate = self._target, self._layout, newest.estimate
        if own is not newest:
            estimate = estimate.copy()
            for part in (at.LOGLIK, slice(layout.findings_at, layout.estimate_width)):
                estimate[part] = own.estimate[part]
        if belief := newest.belief:
            reply = self.of_step(index, estimate.tolist(), belief.ess, self._filter.running(belief))
            if self._settings.covariance:
                reply["cov"] = self._filter.covariance(belief).tolist()
        else:
            reply = cast(Estimate, self.replies(index, estimate[None])[0])
        if own.belief and own.belief.note:
            reply["note"] = own.belief.note
        if self._settings.innovations:
            reply["innovations"] = own.innovations or {}
        whole = cast(Reply, reply)
        if self.readout and (belief or self._settings.quantiles):
            whole |= self.readout.describe(target.now, index, move)
        if target.lag:
            whole |= target.lag.estimate(target.now)
        elif self._settings.lag is not None and belief and (lagged := self._filter.lagged(belief)):
            stepper, means = target.stepper, np.array(lagged.mean)
            stepper.model.bounds.confine(means, stepper.filter.layout.params(stepper.scalars))
            mean, std = (
                dict(zip(self._states, x, strict=False)) for x in (means.tolist(), lagged.std)
            )
            whole["lagged"] = {"t": lagged.t, "mean": mean, "std": std}
            whole |= {"note": lagged.note} if lagged.note else {}
        return whole

    def beliefs(self, estimates: Reals, move: dict[str, float], key: int) -> Beliefs:
        """Return the beliefs in wide estimates; or else the present one, after this `move`."""
        target, levels = self._target, self._target.stepper.level_places
        if target.rows and estimates.shape[1] > self._layout.estimate_width:
            found = Beliefs.of_gaussians(*target.rows.moments(estimates))
        else:
            now, model = target.now, self._layout.model
            assert now.belief is not None
            awaited = {name: np.nan for name, value in model.inputs.items() if value is None}
            scalars = target.stepper.varied({"t": now.t, **awaited, **now.held, **move})
            mixture = self._filter.mixture(now.belief)
            found = (
                Beliefs.of_mixture(mixture, scalars)
                if mixture
                else Beliefs.of_points(points_of(self._filter, now.belief, key), scalars)
            )
        return found._replace(scalars=np.delete(found.scalars, levels, axis=1))

    def faults(self, estimates: Reals) -> Ints:
        """Return (rows, sensors): 0, or 1 for a stale reading, 2 for a wild one, 3 for a noisy."""
        faults = estimates[:, self._layout.faults].astype(np.int64)
        faults *= estimates[:, [self.findings_at + at.STATUS]] != at.OK
        noisy = estimates[:, self._layout.found_levels][:, 1:] > _NOISY
        return np.where(faults == 0, 3 * noisy, faults)


def _untried_chances(ordering: OrderingSettings) -> list[float]:
    count = len(ordering.splits or ())
    return [1.0] + [0.0] * (count - 1) if ordering.policy == "fixed" else [1 / count] * count
