"""The blocks that are linear and Gaussian given the outer states: a Kalman filter in each group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.nested.blocks.clouds import row_ranges
from nestrack.algorithms.nested.blocks.outer import OuterPart
from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.gaussian.kalman import deviate, predict, update
from nestrack.kernels.particles.separate import Statistics
from nestrack.model import Model
from nestrack.model.analysis.independence import Block
from nestrack.model.language.calculus import AffineForms
from nestrack.model.language.graph import Node, leaves, substitute
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate, standard_normals
from nestrack.model.tapes.scalars import ScalarLayout


class Gaussians(NamedTuple):
    means: Reals
    """(columns, groups), block after block."""
    roots: list[Reals]
    """For each block, (groups, columns²), as in `kernels.gaussian.kalman`."""


class _Matrices(NamedTuple):
    """Where one block's terms lie among a tape's outputs, and the kernels' lists of entries."""

    terms: slice
    entries: Ints
    sensors: Ints
    """(sensors, 5), for `update`."""
    sources: int = 0


class KalmanBlocks:
    """Runs one motion for all the linear blocks. Two tapes give the terms of them all."""

    def __init__(
        self, model: Model, layout: ScalarLayout, blocks: Sequence[Block], outer: OuterPart
    ) -> None:
        self._model, self._layout, self._outer = model, layout, outer
        self._blocks, self._rows = blocks, row_ranges(blocks)
        self._own = [np.arange(len(block.columns)) for block in blocks]
        self._present = [[layout.places[f"has:{name}"] for name in x.sensors] for x in blocks]
        moves: list[Node] = []
        sensors: list[Node] = []
        self._moves = [self._linearise_move(block, moves) for block in blocks]
        self._sensing = [self._linearise_sensors(block, sensors) for block in blocks]
        rows = [*(x for block in blocks for x in block.columns)]
        rows += [leaf.value for leaf in outer.shared.values()]
        self._move_tape = compile_tape(moves, layout.places, rows)
        self._sensor_tape = compile_tape(sensors, layout.places, rows)

    def _linearise_move(self, block: Block, terms: list[Node]) -> _Matrices:
        graph, first, entries = self._model.graph, len(terms), []
        roots = self._outer.given([self._outer.equations[column] for column in block.columns])
        draws = leaves(roots, "gauss")
        sources = {x: at for at, x in enumerate([*map(graph.state, block.columns), *draws])}
        forms = AffineForms(sources.__contains__)
        terms += substitute(roots, dict.fromkeys(draws, graph.const(0)))
        for target, form in enumerate(map(forms, roots)):
            for source, slope in form.slopes.items() if form else ():
                entries += [target, sources[source], len(terms) - first]
                terms.append(slope)
        table = np.array(entries, np.int64)
        return _Matrices(slice(first, len(terms)), table, table[:0], len(sources))

    def _linearise_sensors(self, block: Block, terms: list[Node]) -> _Matrices:
        model, graph, outer = self._model, self._model.graph, self._outer
        sources = {graph.state(column): at for at, column in enumerate(block.columns)}
        forms, first = AffineForms(sources.__contains__), len(terms)
        entries: list[int] = []
        sensors = []
        terms.append(graph.const(0))  # The log likelihood of other sensors.
        for name in block.sensors:
            law, at, begin = model.observe[name], len(terms) - first, len(entries)
            location, scale = outer.given(outer.at_new([law.location(), law.scale()]))
            terms += [graph.scalar(f"y:{name}") - location, scale]
            for source, slope in form.slopes.items() if (form := forms(location)) else ():
                entries += [0, sources[source], len(terms) - first]
                terms.append(slope)
            sensors.append([at, at + 1, name in model.angles, begin, len(entries)])
        table = np.array(sensors, np.int64).reshape(-1, 5)
        return _Matrices(slice(first, len(terms)), np.array(entries, np.int64), table)

    def advance(
        self, old: Gaussians, parents: Indices, shared: Reals, scalars: Reals
    ) -> tuple[Gaussians, Statistics]:
        """Predict each group's filters from its parent's, and update them."""
        groups = len(parents)
        inputs = np.concatenate([old.means.take(parents, axis=1), shared])
        terms = evaluate(self._move_tape, scalars, groups, inputs)
        new = Gaussians(
            inputs[: len(old.means)], [np.empty((groups, x.shape[1])) for x in old.roots]
        )
        for block, (rows, move) in enumerate(zip(self._rows, self._moves, strict=True)):
            predict(
                old.roots[block], parents, terms[move.terms], move.entries, self._own[block], 0,
                move.sources, new.means[rows], new.roots[block], 0, groups,
            )  # fmt: skip

        terms, flags = evaluate(self._sensor_tape, scalars, groups, inputs), scalars.tolist()
        evidence, spreads = np.zeros((len(self._rows), groups)), np.empty_like(new.means)
        densities, sensor = np.zeros((sum(map(len, self._present)), groups)), 0
        for block, rows in enumerate(self._rows):
            present = [at for at, place in enumerate(self._present[block]) if flags[place]]
            means, roots = new.means[rows], new.roots[block]
            for at in present if len(present) > 1 else ():
                self._update(block, terms, [at], means.copy(), roots.copy(), densities[sensor + at])
            if present:
                self._update(block, terms, present, means, roots, evidence[block])
            if len(present) == 1:
                densities[sensor + present[0]] = evidence[block]
            sensor += len(self._present[block])
            square = roots.reshape(groups, len(means), -1)
            np.einsum("gri,gri->ig", square, square, out=spreads[rows])
        evidence[0, ~np.isfinite(spreads + new.means).all(axis=0)] = -np.inf
        new = new._replace(means=new.means.copy())
        return new, Statistics(evidence, evidence[:0], densities, new.means, np.sqrt(spreads))

    def _update(
        self, block: int, terms: Reals, present: list[int], means: Reals, roots: Reals, out: Reals
    ) -> None:
        where, entries, sensors, _ = self._sensing[block]
        used = sensors if len(present) == len(sensors) else sensors[present]
        update(
            terms[where], entries, used.ravel(), self._own[block], means, roots, out, 0, len(out)
        )


def draw_from_gaussians(
    gaussians: Gaussians, ranges: Sequence[slice], groups: Indices, key: int
) -> Reals:
    """Return a draw of every block from each of the `groups`."""
    normals = standard_normals(len(gaussians.means), len(groups), key)
    out = np.empty_like(normals)
    for rows, roots in zip(ranges, gaussians.roots, strict=True):
        deviate(roots, groups, normals[rows], out[rows])
    out += gaussians.means.take(groups, axis=1)
    return out


def fit_gaussians(particles: Reals, ranges: Sequence[slice]) -> Gaussians:
    """Return the mean and covariance in each group of (columns, groups, width) particles."""
    means, roots = particles.mean(axis=2), []
    gaps = (particles - means[:, :, None]) / np.sqrt(particles.shape[2])
    for rows in ranges:
        size, upper = (
            rows.stop - rows.start,
            np.asarray(np.linalg.qr(gaps[rows].transpose(1, 2, 0), "r")),
        )
        root = np.zeros((len(upper), size, size))
        root[:, : upper.shape[1]] = upper
        roots.append(root.reshape(len(upper), -1))
    return Gaussians(np.ascontiguousarray(means), roots)
