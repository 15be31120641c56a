"""The blocks that get a cloud of particles in each group."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nestrack.algorithms.nested.blocks.outer import OuterPart
from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.simd import WIDTH
from nestrack.kernels.core.threads import spread
from nestrack.kernels.particles.groups import Sampling
from nestrack.kernels.particles.separate import (
    Clouds,
    Parents,
    Program,
    Statistics,
    advance_blocks,
    draw_members,
)
from nestrack.model import Model
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE, guide, residuals_of
from nestrack.model.analysis.independence import Block
from nestrack.model.language.graph import Node, call, leaves, substitute
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import standard_normals, uniforms
from nestrack.model.tapes.scalars import ScalarLayout

_GUIDE = (GUIDE_SCALE, GUIDE_SHARE)
# All the clouds of a step take their noise from so many draws.
_NORMALS = 4096


class _Form(NamedTuple):
    """A block's equations with numbered leaves, so that blocks that are alike share one tape."""

    values: tuple[Node, ...]
    likelihoods: tuple[Node, ...]
    residuals: tuple[Node, ...]
    angles: tuple[int, ...]
    shared: int
    scalars: int

    def compile(self, guided: bool) -> tuple[Ints, int]:
        """Return the tape, and how many normal noises it reads."""
        graph, size = self.values[0].graph, len(self.values)
        roots, correction = [*self.values, *self.likelihoods], graph.const(0)
        if guided and (found := guide([x for x in self.residuals if x.varying])):
            roots, correction = substitute(roots, found[0]), found[1]
        values, likelihoods = roots[:size], roots[size:]
        features = [call(f, values[at]) for at in self.angles for f in ("cos", "sin")]
        singly = [x + correction for x in likelihoods] if len(likelihoods) > 1 else []
        names = [*_GUIDE, *(f"scalar:{at}" for at in range(self.scalars))]
        outputs = [*values, graph.total([*likelihoods, correction]), *features, *singly]
        noises = {
            x: graph.state(f"own:{at}") for at, x in enumerate(leaves(outputs, "gauss"), size)
        }
        tape = compile_tape(
            substitute(outputs, noises),
            {name: place for place, name in enumerate(names)},
            [f"own:{at}" for at in range(size + len(noises))],
            [f"given:{at}" for at in range(self.shared)],
        )
        return tape, len(noises)


class CloudBlocks:
    """Runs one motion for all the blocks that have clouds."""

    def __init__(
        self, model: Model, layout: ScalarLayout, blocks: Sequence[Block], outer: OuterPart
    ) -> None:
        self._model, self._layout, self._outer = model, layout, outer
        self._residuals = dict(zip(model.observations, residuals_of(model), strict=True))
        self._shared: list[int] = []
        self._scalars: list[int] = []
        self._forms = [self._form(block) for block in blocks]
        self._shared_rows, self._places = np.array(self._shared, int), np.array(self._scalars, int)

    def _form(self, block: Block) -> _Form:
        """Return a block's form, and note where its shared rows and scalars come from."""
        model, graph, outer = self._model, self._model.graph, self._outer
        values = {graph.state(column): outer.equations[column] for column in block.columns}
        sensors = [model.log_likelihood[name] for name in block.sensors]
        sensors += [self._residuals[name] for name in block.sensors]
        roots = outer.given([*values.values(), *outer.at_new(sensors, values)])

        found = leaves(roots, "state", "scalar", "gauss", "uniform")
        shared = [x for x in found if x.op == "state" and x not in values]
        scalars = [x for x in found if x.op == "scalar"]
        draws = [x for x in found if x.op in ("gauss", "uniform")]
        numbered = {x: graph.state(f"own:{at}") for at, x in enumerate(values)}
        numbered |= {x: graph.state(f"given:{at}") for at, x in enumerate(shared)}
        numbered |= {x: graph.scalar(f"scalar:{at}") for at, x in enumerate(scalars)}
        numbered |= {x: graph.node(x.op, value=("block", at)) for at, x in enumerate(draws)}
        self._shared += [int(x.value.removeprefix("shared:")) for x in shared]
        self._scalars += [self._layout.places[x] for x in (*_GUIDE, *(x.value for x in scalars))]

        nodes, size = tuple(substitute(roots, numbered)), len(values)
        end = size + len(block.sensors)
        angles = tuple(at for at, column in enumerate(block.columns) if column in model.angles)
        return _Form(nodes[:size], nodes[size:end], nodes[end:], angles, len(shared), len(scalars))

    def _tables(self, guided: bool) -> tuple[Ints, Ints]:
        tapes = {form: form.compile(guided) for form in dict.fromkeys(self._forms)}
        sizes = [
            (
                len(tapes[form][0]),
                len(form.values),
                form.shared,
                len(_GUIDE) + form.scalars,
                len(form.values) + 2 * len(form.angles),
                len(form.likelihoods),
                tapes[form][1],
            )
            for form in self._forms
        ]
        pool = np.concatenate([np.empty(0, np.int64), *(tapes[form][0] for form in self._forms)])
        return np.cumsum([(0,) * 7, *sizes], axis=0, dtype=np.int64), pool

    @cached_property
    def _prior(self) -> tuple[Ints, Ints]:
        return self._tables(guided=False)

    @cached_property
    def _guided(self) -> tuple[Ints, Ints]:
        return self._tables(guided=True)

    def advance(
        self, old: Parents, shared: Reals, width: int, sampling: Sampling, guided: bool
    ) -> tuple[Clouds, Statistics]:
        """Return clouds of `width` particles for each column of `shared`, and their statistics."""
        starts, tapes = self._guided if guided else self._prior
        _, rows, _, _, features, sensors, noises = starts[-1].tolist()
        blocks, groups = len(self._forms), shared.shape[1]
        # In one piece, which the allocator keeps for the next row rather than hands back.
        room = np.empty((rows + blocks, groups * width))
        new = Clouds(room[:rows], room[rows:])
        sizes = blocks, blocks, sensors, features, features
        found = Statistics(*(np.empty((size, groups)) for size in sizes))
        normals = latin_normals(_NORMALS if noises else 0, width, sampling.key ^ 1 << 45)
        program = Program(starts, tapes, shared.take(self._shared_rows, axis=0), normals)
        sampling = sampling._replace(scalars=sampling.scalars.take(self._places))
        spread(advance_blocks, blocks, new.values.size, program, sampling, old, new, found)
        return new, found


def latin_normals(count: int, width: int, key: int) -> Reals:
    """Return about `count` normal draws in sets of `width`, each repeated to allow any start.

    A set has one draw from each `width`-th of the sorted whole, in random order: a Latin hypercube
    (McKay, Beckman and Conover, 1979). It leaves no gap in which a cloud could miss its reading.
    The blocks' errors add up in a group's weight, so that makes many more groups count.
    """
    sets = -(-count // width)
    strata = np.sort(standard_normals(1, sets * width, key)[0]).reshape(width, sets).T
    shuffled = np.take_along_axis(strata, uniforms(sets, width, key + 1).argsort(axis=1), axis=1)
    return shuffled.take(np.arange(2 * width + WIDTH) % width, axis=1)


def row_ranges(blocks: Sequence[Block]) -> list[slice]:
    """Return where each block's columns lie, when they follow one another."""
    ends = list(accumulate(len(block.columns) for block in blocks))
    return [slice(end - len(block.columns), end) for block, end in zip(blocks, ends, strict=True)]


def draw_from_clouds(
    clouds: Clouds, ranges: Sequence[slice], width: int, groups: Indices, key: int
) -> Reals:
    """Return a draw of every block from each of the `groups`, which are in rising order."""
    out = np.empty((len(clouds.values), len(groups)))
    ends = np.array([rows.stop for rows in ranges], np.int64)
    draw_members(clouds, ends, width, groups, key ^ 1 << 32, out)
    return out
