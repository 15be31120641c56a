"""Rows for targets whose belief is the one Gaussian in their record, many to a kernel call."""

import math
from functools import cached_property

import numpy as np

from nestrack.algorithms.one_gaussian import OneGaussian
from nestrack.control.layout import Layout
from nestrack.control.stepping import FilterState
from nestrack.kernels.core.arrays import NO_MATRIX, Ints, Reals
from nestrack.kernels.rows.series import ROW_LOGLIK, STATE
from nestrack.kernels.rows.target_record import NULL
from nestrack.model.language.distributions import Normal

# Up to this many nanoseconds of work, giving up the GIL and waiting for it would cost more.
_BRIEF = 50_000
_NO_JOINTS = np.empty((0, 0, 0))
ONE_TARGET: Ints = np.empty(0, np.int64)


class GaussianRows:
    def __init__(self, layout: Layout, gaussian: OneGaussian, with_joints: bool = False) -> None:
        self.layout, self._gaussian, self._with_joints = layout, gaussian, with_joints
        self._model, self._has_bounds = layout.model, layout.model.bounds.limits_states
        laws = self._model.observe.values()
        self.unweighable = sum(1 << bit for bit, x in enumerate(laws) if not isinstance(x, Normal))
        """The bits of the sensors that only the rivals can weigh here."""
        self._constraints = 0
        for name in self._model.constraints:
            self._constraints |= 1 << self._model.observations.index(name)

    @cached_property
    def plan(self) -> Ints:
        layout = self.layout
        has_rivals = layout.bank_width and layout.monitored and not self._with_joints
        linearisation = layout.linearised.plan(layout.free_levels[0]) if has_rivals else ()
        return layout.plan_with(linearisation, self._gaussian.plan(self._with_joints))

    @cached_property
    def _room(self) -> Reals:
        """The kernel keeps here what the next row may need again. No result depends on it."""
        return np.zeros(self._gaussian.room_size(self.plan))

    def numbers_under(self, scalars: Reals) -> Reals:
        layout = self.layout
        own = layout.column_numbers(scalars).ravel(), self._gaussian.numbers(scalars)
        return np.concatenate([layout.numbers(scalars), *own])

    @cached_property
    def numbers(self) -> Reals:
        """Under the parameters that are in force."""
        return self.numbers_under(self.layout.stepper.scalars)

    def take(
        self, records: Reals, banks: Reals, members: Ints, rows: Reals, out: Reals,
        path: Reals = NO_MATRIX, offset: int = 0, checked: int = 0,
        numbers: Reals | None = None,
    ) -> int:  # fmt: skip
        """Take rows up to the first that needs Python, and return how many. Nothing is checked.

        `members` has the number of each row's record and bank, or -1 to stop there. `out` gets the
        estimates, which may be wide. A row that is late, leaps ahead or lacks an input needs Python
        unless it has been `checked`. What the heaviest rival says of the target's row with some
        index is written in `path` at that index plus `offset`, and revised in hindsight.
        """
        gaussian, count = self._gaussian, len(rows)
        numbers = self.numbers if numbers is None else numbers
        kernel = gaussian.brief_kernel if count * gaussian.work < _BRIEF else gaussian.kernel
        done = kernel(
            self.plan, numbers, records, banks, members, rows, out, path, offset, checked,
            self._room,
        )  # fmt: skip
        while done < count and self.learn_sensors(rows[done]):
            rest = members[done:], rows[done:], out[done:], path, offset, checked, self._room
            done += kernel(self.plan, numbers, records, banks, *rest)
        if done and self._has_bounds:
            self.layout.confine(out if done == count else out[:done], numbers)
        return done

    @property
    def joint_shape(self) -> tuple[int, int]:
        return 1 + self._gaussian.joint_rows, 2 * len(self._gaussian.inner)

    def flat_state(self, state: FilterState) -> Reals | None:
        """Return a filter state as a record holds it, if it can."""
        if state.belief is None:
            return self.layout.blank[self.layout.carried.start - 1 : self.layout.flat.stop].copy()
        flat = self._gaussian.flattened(state.belief)
        return None if flat is None else np.concatenate([[state.t], state.carried, flat])

    def filter_state(self, flat: Reals) -> FilterState:
        """Undo `flat_state`."""
        unstarted = self.layout.stepper.unstarted
        if math.isnan(flat[0]):
            return unstarted
        carried, gaussian = np.split(flat[1:].copy(), [len(unstarted.carried)])
        return FilterState(self._gaussian.belief(gaussian), flat.item(0), carried, unstarted.inputs)

    def filter_series(
        self, numbers: Reals, state: Reals, rows: Reals, levels: Reals, most: float, kept: Reals,
        joints: Reals,
    ) -> int:  # fmt: skip
        """Move a flat state through rows under given levels, and return how many it took.

        It stops at a row that splits the Gaussian, or has a score above `most`. `kept` and
        `joints`, which may be empty and must begin as zeros, are as in `kernels.rows.series`.
        """
        done = 0
        while done == 0 or (done < len(rows) and self.learn_sensors(rows[done])):
            rest = rows[done:], levels[done:], most, kept[done:], joints[done:]
            done += self._gaussian.series(self.plan, numbers, state, *rest)
            if not done and not self.learn_sensors(rows[0]):
                break
        return done

    def loglik(self, rows: Reals, scalars: Reals) -> float | None:
        """Return the log-likelihood of a series under the model as stated, if one Gaussian can."""
        state, kept = self.flat_state(self.layout.stepper.unstarted), np.zeros((len(rows), STATE))
        assert state is not None
        numbers, no_levels = self.numbers_under(scalars), np.empty((len(rows), 0))
        count = self.filter_series(numbers, state, rows, no_levels, math.inf, kept, _NO_JOINTS)
        return float(kept[:, ROW_LOGLIK].sum()) if count == len(rows) else None

    def learn_sensors(self, row: Reals) -> bool:
        """Add to the plan what a row with these readings needs, and tell if it lacked that."""
        readings = row[len(row) - len(self._model.observations) :].tolist()
        observed = sum((y > NULL) << bit for bit, y in enumerate(readings)) & ~self._constraints
        learned = [*map(self._gaussian.learn_sensors, {observed, observed | self._constraints})]
        if any(learned):
            self.__dict__.pop("plan", None)
        return any(learned)

    def moments(self, estimates: Reals) -> tuple[Reals, Reals, Reals]:
        """Return the means, covariances and scalars of the columns in wide estimates."""
        flat, columns = estimates[:, self.layout.found_flat], len(self._model.columns)
        inner, size = self._gaussian.inner, len(self._gaussian.inner)
        roots = flat[:, columns:].reshape(len(flat), size, size)
        covariances = np.zeros((len(flat), size, size))
        for row in range(size):  # Unlike a matrix product, this sums in one order for any batch.
            covariances += roots[:, row, :, None] * roots[:, row, None, :]
        if size < columns:
            covariances, own = np.zeros((len(flat), columns, columns)), covariances
            covariances[np.ix_(range(len(flat)), inner, inner)] = own
        return flat[:, :columns], covariances, estimates[:, self.layout.found_flat.stop :]
