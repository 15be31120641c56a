"""The tapes and tables with which the blocks of a multiple particle filter move and are weighed.

Where an equation is linear in its neighbours, their means and covariances say all that a Gaussian
would, and the paper's closed forms apply. Elsewhere a Gaussian could put a mode between its values
or a variance below zero, so the equation is averaged over the neighbours' own particles.
"""

import functools
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from nestrack.algorithms.multiple.blocks import Partition
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.particles.mpf import DRAWN_TO, NOWHERE, PLACE, PlainTables, Tables
from nestrack.model import Model
from nestrack.model.language.calculus import Matrix, cholesky, derivative, is_affine
from nestrack.model.language.distributions import (
    Distribution,
    Laplace,
    Normal,
    StudentT,
    expand_draws,
)
from nestrack.model.language.graph import Node, call, substitute, walk
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.scalars import ScalarLayout

# A few draws would seldom hit a sensor much sharper than the neighbours' spread. It is widened to
# this share of that spread, which adds at most 6% to the variance.
_BANDWIDTH = 0.25
_MOST_ROUNDS = 16
_ALWAYS = (NOWHERE, NOWHERE)
_STEPS = frozenset({"floor", "sign", "lt", "le", "eq", "ne", "finite", "poisson_quantile"})


@dataclass(frozen=True)
class Exchange:
    """The arguments of `kernels.particles.mpf` for one kind of exchange."""

    tables: Tables
    starts: Ints
    """The number of each block's first report, and then the total."""
    moments: Reals
    """Room for the reports' moments, to follow the step's scalars."""

    @cached_property
    def plain(self) -> PlainTables:
        return self.tables[:]


@dataclass(frozen=True)
class _Report:
    """What a reader knows of some columns of one block."""

    number: int
    columns: list[str]
    states: list[Node]
    means: list[Node]
    factor: Matrix
    """The lower Cholesky factor of the covariance."""


class _Builder:
    """Fills an exchange's tables. `counts` says how many reports each block will make."""

    def __init__(self, tapes: "BlockTapes", counts: Sequence[int], tasks: int) -> None:
        self._graph = tapes.model.graph
        self._rows = tapes.rows
        self._starts = [0, *accumulate(counts)]
        self._next = self._starts[:-1]
        self._reports = np.zeros((self._starts[-1], PLACE + 1), np.int64)
        self._tasks = np.zeros((tasks, DRAWN_TO + 1), np.int64)
        self._pool: list[Ints] = []
        self._pooled = self._most_memory = self._most_rows = 0
        self._first_moment = len(tapes.layout.places)
        self._moments: dict[str, int] = {}
        self._places = ChainMap(self._moments, tapes.layout.places)

    def _store(self, numbers: Sequence[int] | Ints) -> tuple[int, int]:
        self._pool.append(np.asarray(numbers, np.int64))
        self._pooled += len(numbers)
        return self._pooled - len(numbers), self._pooled

    def _moment(self) -> Node:
        name = f"moment:{len(self._moments)}"
        self._moments[name] = self._first_moment + len(self._moments)
        return self._graph.scalar(name)

    def report(
        self, block: int, columns: list[str], heard: bool, when: tuple[int, int] = _ALWAYS
    ) -> _Report:
        """Add a report, with moments if another block hears it. `when` is PRESENT and ROUND."""
        number, told = self._next[block], columns if heard else []
        self._next[block] += 1
        place = self._first_moment + len(self._moments) if heard else NOWHERE
        rows = self._store([self._rows[column] for column in columns])
        self._reports[number] = (*rows, *when, place)
        self._most_rows = max(self._most_rows, len(columns))

        means, spreads = ([self._moment() for _ in told] for _ in range(2))
        one = self._graph.const(1)
        correlations = [[*(self._moment() for _ in range(i)), one] for i in range(len(told))]
        lower = cholesky(correlations, definite=True)
        factor = [[spread * x for x in row] for spread, row in zip(spreads, lower, strict=True)]
        return _Report(number, columns, list(map(self._graph.state, columns)), means, factor)

    def task(
        self,
        number: int,
        columns: Sequence[str],
        outputs: Sequence[Node],
        drawn: Sequence[_Report] = (),
        when: tuple[int, int] = _ALWAYS,
    ) -> None:
        inputs = [*columns, *(column for report in drawn for column in report.columns)]
        tape = compile_tape(expand_draws(outputs), self._places, inputs)
        rows = self._store([self._rows[column] for column in columns])
        sources = self._store([report.number for report in drawn])
        self._tasks[number] = (*rows, *when, *self._store(tape), *sources)
        self._most_rows = max(self._most_rows, len(inputs))
        self._most_memory = max(self._most_memory, tape.item(MEMORY))

    def finish(self) -> Exchange:
        pool = np.concatenate([np.empty(0, np.int64), *self._pool])
        tables = Tables(self._tasks, self._reports, pool, self._most_rows, self._most_memory)
        return Exchange(tables, np.array(self._starts, np.int64), np.zeros(len(self._moments)))


class BlockTapes:
    """Builds each exchange when it is first needed."""

    def __init__(self, model: Model, layout: ScalarLayout, partition: Partition) -> None:
        self.model = model
        self.layout = layout
        self._partition = partition
        order = (column for columns in partition.columns for column in columns)
        self.rows = {column: row for row, column in enumerate(order)}
        """Each column's row in the cloud."""

    def _builder(self, reads: Iterable[Iterable[int]], tasks: int | None = None) -> _Builder:
        counts = [0] * len(self._partition.columns)
        for blocks in reads:
            for block in blocks:
                counts[block] += 1
        return _Builder(self, counts, sum(counts) if tasks is None else tasks)

    def _wrapped(self, columns: Sequence[str], values: Mapping[str, Node]) -> list[Node]:
        return [call("wrap", values[x]) if x in self.model.angles else values[x] for x in columns]

    @cached_property
    def start(self) -> Exchange:
        builder = self._builder([], len(self._partition.columns))
        for block, columns in enumerate(self._partition.columns):
            builder.task(block, columns, self._wrapped(columns, self.model.initial))
        return builder.finish()

    @cached_property
    def move(self) -> Exchange:
        """Each particle draws its own values of the neighbours (the paper's equation 8)."""
        model, graph, partition = self.model, self.model.graph, self._partition
        held = {graph.scalar(name): graph.scalar(f"held:{name}") for name in model.inputs}
        nodes = substitute(list(model.transition.values()), held)
        moves = dict(zip(model.transition, nodes, strict=True))
        builder = self._builder(partition.move_reads, len(partition.columns))
        for block, columns in enumerate(partition.columns):
            read = partition.move_reads[block].items()
            others = [builder.report(other, names, heard=True) for other, names in read]
            outputs = self._wrapped(columns, moves)
            if self._is_linear([moves[column] for column in columns], others):
                outputs, others = substitute(outputs, _gaussian_draws(others)), []
            builder.task(block, columns, outputs, others)
        return builder.finish()

    @cached_property
    def weigh(self) -> Exchange:
        """Each observation sends a message to each block that it reads (equation 17)."""
        model, graph = self.model, self.model.graph
        builder = self._builder(self._partition.sensor_reads.values())
        for name, read in self._partition.sensor_reads.items():
            law, shared = model.observe[name], len(read) > 1
            when = (self.layout.places[f"has:{name}"], self.rounds.get(name, NOWHERE))
            reports = {block: builder.report(block, x, shared, when) for block, x in read.items()}
            blurs = {block: self._blur(law, x) for block, x in reports.items() if shared}
            for block, own in reports.items():
                others = [report for report in reports.values() if report is not own]
                blur = [x for other, parts in blurs.items() if other != block for x in parts]
                heard, drawn = self._given_neighbours(law, others, blur)
                density = heard.log_density(graph.scalar(f"y:{name}"), name in model.angles)
                builder.task(own.number, own.columns, [density], drawn, when)
        return builder.finish()

    @cached_property
    def rounds(self) -> dict[str, int]:
        """When each observation of several blocks is weighed again, in a sweep after the first.

        Observations that all answer at once overshoot, and on a grid the sweeps then diverge.
        So those that share a block take turns, as far as the rounds go.
        """
        busy = np.zeros((len(self._partition.columns), _MOST_ROUNDS), int)
        rounds = {}
        for name, read in self._partition.sensor_reads.items():
            if len(read) > 1:
                rounds[name] = int(busy[list(read)].sum(axis=0).argmin())
                busy[list(read), rounds[name]] += 1
        return rounds

    def _given_neighbours(
        self, law: Distribution, others: list[_Report], blur: list[Node]
    ) -> tuple[Distribution, list[_Report]]:
        """Return a sensor's law for one block, and the reports whose particles it still reads."""
        if not blur:
            return law, others
        *shape, location, scale = law.args
        spread = functools.reduce(functools.partial(call, "hypot"), blur)
        means = {x: mean for r in others for x, mean in zip(r.states, r.means, strict=True)}
        additive = isinstance(law, Normal) and means.keys().isdisjoint(walk([scale]))
        if additive and self._is_linear([location], others):
            (location,) = substitute([location], means)
            widened = call("where", call("le", scale, 0), scale, call("hypot", scale, spread))
            return Normal(location, widened), []
        least = _BANDWIDTH * call("abs", spread)
        usable = call("finite", least) * scale.graph.apply("lt", 0, scale)
        widened = call("where", usable, call("max", scale, least), scale)
        return type(law)(*shape, location, widened), others

    def _blur(self, law: Distribution, report: _Report) -> list[Node]:
        """Return how far each independent part of a report's spread shifts a sensor's reading."""
        if not isinstance(law, Normal | StudentT | Laplace):
            return []
        graph = law.graph
        slopes = [
            graph.const(0) if x.value in self._discrete else derivative([law.location()], x)[0]
            for x in report.states
        ]
        parts = (
            graph.total(slopes[i] * report.factor[i][j] for i in range(j, len(slopes)))
            for j in range(len(slopes))
        )
        return [part for part in parts if not part.equals(0)]

    def _is_linear(self, roots: Sequence[Node], others: Sequence[_Report]) -> bool:
        states = [state for report in others for state in report.states]
        odd = any(x.value in self.model.angles or x.value in self._discrete for x in states)
        return not odd and is_affine(roots, states)

    @cached_property
    def _discrete(self) -> set[str]:
        """The columns that take separate values, such as modes and counts."""
        found = set(self.model.columns)
        for equations in (self.model.initial, self.model.transition, self.model.transition):
            roots = expand_draws(list(equations.values()))
            smooth: set[Node] = set()
            for node in walk(roots):
                values = node.args[1:] if node.op == "where" else node.args
                if (
                    node.op in ("gauss", "uniform")
                    or (node.op == "state" and node.value not in found)
                    or (node.op not in _STEPS and not smooth.isdisjoint(values))
                ):
                    smooth.add(node)
            found -= {x for x, root in zip(equations, roots, strict=True) if root in smooth}
        return found


def _gaussian_draws(reports: Sequence[_Report]) -> dict[Node, Node]:
    draws = {}
    for report in reports:
        noise = [x.graph.gauss(("neighbour", x.value)) for x in report.states]
        for state, mean, row in zip(report.states, report.means, report.factor, strict=True):
            draws[state] = mean + mean.graph.total(x * e for x, e in zip(row, noise, strict=False))
    return draws
