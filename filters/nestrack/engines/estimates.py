"""Put one target's estimates in the form of replies."""

from __future__ import annotations

from collections.abc import Sequence

from nestrack.algorithms.base import Belief
from nestrack.algorithms.registry import KINDS
from nestrack.control.clock import unit_note
from nestrack.control.stepping import Outcome, Reading
from nestrack.control.supervisor import Supervisor
from nestrack.engines.base import Reply
from nestrack.kernels.frames.calm import LOGLIK, MOMENTS, TIME
from nestrack.posterior import Readout
from nestrack.settings import OrderingSettings, Settings


class Estimates:
    def __init__(self, supervisor: Supervisor, settings: Settings) -> None:
        self._settings = settings
        self._filter = supervisor.stepper.filter
        self._states = self._filter.model.states
        self.readout = Readout(supervisor.stepper, settings.quantiles) or None
        self._has_tuning = settings.tuning.proposal != "prior"
        self._has_extras = bool(
            settings.covariance or settings.ordering or settings.tuning.params or self._has_tuning
        )
        self._gaussian_kind = KINDS[type(self._filter.running(None))]
        self.follow(supervisor)
        self.first_chances = self.chances

    def follow(self, supervisor: Supervisor) -> None:
        """Note the chance of each split, which calm rows repeat."""
        ordering, bandit = self._settings.ordering, supervisor.ordering
        untried = _untried_chances(ordering) if ordering and not bandit else []
        self.chances = bandit.probabilities() if bandit else untried

    def calm(self, index: int, estimate: list[float], ignored: Sequence[str] = ()) -> Reply:
        """Return the reply to a row that a frame kernel took."""
        states = self._states
        reply = {
            "type": "estimate",
            "index": index,
            "t": estimate[TIME],
            "mean": dict(zip(states, estimate[MOMENTS:])),  # noqa: B905
            "std": dict(zip(states, estimate[-len(states) :])),  # noqa: B905
            "ess": 1.0,
            "loglik": estimate[LOGLIK],
            "status": "ok",
            "filter": self._gaussian_kind,
        }
        if self.chances:
            reply["ordering"] = {"outer": [], "probabilities": self.chances.copy()}
        if self._has_tuning:
            reply["tuning"] = {}
        if ignored:
            reply["ignored"] = ignored
        return reply

    def supervised(
        self,
        supervisor: Supervisor,
        reading: Reading,
        outcome: Outcome,
        earlier: float | None,
        ignored: list[str],
    ) -> Reply:
        """Return the reply to a row that the supervisor took, when its time was `earlier`."""
        belief, own = supervisor.now.belief, outcome.filtered.belief
        assert belief is not None and own is not None
        reply = {
            "type": "estimate",
            "index": reading.index,
            "t": supervisor.now.t,
            "mean": dict(zip(self._states, belief.mean)),  # noqa: B905
            "std": dict(zip(self._states, belief.std)),  # noqa: B905
            "ess": belief.ess,
            "loglik": own.loglik if reading.observed else 0.0,
            "status": outcome.status,
            "filter": KINDS[type(self._filter.running(belief))],
        }
        if (
            note := unit_note(reading.t)
            if earlier is None and not self._settings.time_unit
            else own.note
        ):
            reply["note"] = note
        if outcome.withdrawn:
            reply["withdrawn"] = list(outcome.withdrawn)
        if self._has_extras or outcome.set_aside:
            self._add_extras(reply, supervisor, belief, outcome)
        if ignored:
            reply["ignored"] = ignored
        if self.readout:
            elapsed = 0.0 if earlier is None else reading.t - earlier
            move = {k: x for k, x in reading.values.items() if k in self._filter.model.increments}
            move = {"dt": elapsed, **move} if elapsed >= 0 else {}
            reply |= self.readout.describe(supervisor.now, reading.index, move)
        if self._settings.innovations:
            reply["innovations"] = outcome.innovations or {}
        if supervisor.lag:
            reply |= supervisor.lag.estimate(supervisor.now)
        return reply

    def _add_extras(
        self, reply: Reply, supervisor: Supervisor, belief: Belief, outcome: Outcome
    ) -> None:
        if outcome.set_aside:
            names = enumerate(self._filter.model.observations)
            reply["set_aside"] = [name for bit, name in names if outcome.set_aside >> bit & 1]
        if self._settings.covariance:
            reply["cov"] = self._filter.covariance(belief).tolist()
        if self._settings.ordering:
            splits, bandit = self._filter.running(belief).splits, supervisor.ordering
            outer = list(splits[bandit.state.chosen if bandit else 0]) if splits else []
            self.follow(supervisor)
            reply["ordering"] = {"outer": outer, "probabilities": self.chances.copy()}
        if self._settings.tuning.params or self._settings.tuning.proposal != "prior":
            reply["tuning"] = supervisor.tuned()


def _untried_chances(ordering: OrderingSettings) -> list[float]:
    count = len(ordering.splits or ())
    return [1.0] + [0.0] * (count - 1) if ordering.policy == "fixed" else [1 / count] * count
