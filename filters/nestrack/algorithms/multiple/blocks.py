"""Cut a model into the blocks of the multiple particle filter, and find their neighbours.

A block forgets how it is correlated with the others. So states that share noise must stay together,
and a state that no sensor reads is learned only in the block of a state that it drives.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nestrack.algorithms.base import refuse_rotations
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.analysis.structure import DRAWS
from nestrack.model.language.graph import Node, walk
from nestrack.model.language.names import suggestion

# Derived blocks grow to the first size by choice, and to the second only for shared noise.
_USUAL_BLOCK, _LARGEST_BLOCK = 6, 16
# In a sparse model, an average equation reads no more than this many other blocks.
_FEW_NEIGHBOURS = 8
# Each block repeats what it shares with others. This bounds the total, in nodes.
_FREE_WORK, _WORK_PER_NODE = 100_000, 8
_OTHERS = "use bootstrap or la-dpf, or kalman or rbpf where the model is linear"


@dataclass(frozen=True)
class Partition:
    states: list[list[str]]
    """The states of each block."""
    columns: list[list[str]]
    """The same, each followed by the block's hidden columns."""
    move_reads: list[dict[int, list[str]]]
    """For each block, the columns of each other block that its transition reads."""
    sensor_reads: dict[str, dict[int, list[str]]]
    """For each observation, the columns that it reads in each block."""
    sparse: bool
    """Whether there are several blocks, and each equation reads few of them."""
    learnable: bool
    """Whether each unobserved state that drives an observed one shares a block with one."""


@dataclass(frozen=True)
class _Reads:
    columns: list[str]
    draws: list[Node]
    size: int


class _Dependencies:
    """What each equation reads. It gives up on a dense model before the work grows quadratic."""

    def __init__(self, model: Model) -> None:
        laws = {name: law.parameters() for name, law in model.observe.items()}
        roots = [*model.initial.values(), *model.transition.values()]
        size = len(walk([*roots, *(node for nodes in laws.values() for node in nodes)]))
        self._allowance = float(_FREE_WORK + _WORK_PER_NODE * size)
        self.starts = {name: self._read([node]) for name, node in model.initial.items()}
        self.moves = {name: self._read([node]) for name, node in model.transition.items()}
        self.sensors = {name: self._read(nodes) for name, nodes in laws.items()}

    def _read(self, roots: Sequence[Node]) -> _Reads:
        nodes = walk(roots)
        self.charge(len(nodes))
        columns = [node.value for node in nodes if node.op == "state"]
        return _Reads(columns, [node for node in nodes if node.op in DRAWS], len(nodes))

    def charge(self, work: float) -> None:
        self._allowance -= work
        if self._allowance < 0:
            raise SettingsError(
                "filter.kind: mpf needs a sparse model, and this one's equations each read "
                f"too many of the states; {_OTHERS}"
            )


class _Groups:
    """Disjoint sets of columns, which know how many states they hold."""

    def __init__(self, model: Model) -> None:
        self._parent = {column: column for column in model.columns}
        self._states = dict.fromkeys(model.columns, 0) | dict.fromkeys(model.states, 1)

    def root(self, column: str) -> str:
        while self._parent[column] != column:
            self._parent[column] = column = self._parent[self._parent[column]]
        return column

    def size(self, column: str) -> int:
        return self._states[self.root(column)]

    def join(self, columns: Iterable[str], most: float = float("inf")) -> bool:
        """Make one set of theirs, unless it would hold over `most` states; tell if it is one."""
        roots = list(dict.fromkeys(map(self.root, columns)))
        size = sum(self._states[root] for root in roots)
        if len(roots) > 1 and size > most:
            return False
        for root in roots:
            self._parent[root], self._states[root] = roots[0], size
        return True

    def sets(self) -> list[list[str]]:
        found: dict[str, list[str]] = {}
        for column in self._parent:
            found.setdefault(self.root(column), []).append(column)
        return list(found.values())


def partition(model: Model, blocks: Sequence[Sequence[str]] | None = None) -> Partition:
    """Return these blocks, or blocks derived from the model; raise SettingsError if none suit."""
    refuse_rotations(model, "mpf")
    reads, groups = _Dependencies(model), _Groups(model)
    for columns in _sharing_draws(reads.moves):
        groups.join(columns)
    learnable = True
    if blocks is None:
        _check_noise_is_local(model, groups)
        derived = _Groups(model)
        for columns in groups.sets():
            derived.join(columns)
        learnable = _derive(model, reads, derived)
        # Derived blocks are stored as settings, so from here both kinds must fare the same.
        blocks = _only_states(model, derived.sets())
    _impose(model, blocks, groups)
    _house_hidden(reads, groups)

    columns_of = groups.sets()
    home = {column: block for block, columns in enumerate(columns_of) for column in columns}

    def by_block(columns: Iterable[str]) -> dict[int, list[str]]:
        found: dict[int, list[str]] = {}
        for column in dict.fromkeys(columns):
            found.setdefault(home[column], []).append(column)
        return found

    move_reads = [
        by_block(x for column in columns for x in reads.moves[column].columns if home[x] != block)
        for block, columns in enumerate(columns_of)
    ]
    # An observation that reads no state still counts in the likelihood.
    sensor_reads = {name: by_block(x.columns) or {0: []} for name, x in reads.sensors.items()}
    reads.charge(sum(map(_factoring, move_reads)))
    for name, read in sensor_reads.items():
        if len(read) > 1:
            sensor = reads.sensors[name]
            passes = len(read) + len(sensor.columns) / 4
            reads.charge(passes * sensor.size + len(read) * _factoring(read))

    states_of = _only_states(model, columns_of)
    sparse = (
        len(states_of) > 1
        and sum(map(len, move_reads)) <= _FEW_NEIGHBOURS * len(move_reads)
        and sum(len(x) - 1 for x in sensor_reads.values()) <= _FEW_NEIGHBOURS * len(sensor_reads)
    )
    return Partition(states_of, columns_of, move_reads, sensor_reads, sparse, learnable)


def _only_states(model: Model, blocks: Iterable[list[str]]) -> list[list[str]]:
    states = frozenset(model.states)
    return [found for columns in blocks if (found := [x for x in columns if x in states])]


def _factoring(read: dict[int, list[str]]) -> float:
    """Return the work of a Cholesky factor for each block that is read."""
    return sum(len(columns) ** 3 / 3 for columns in read.values())


def _sharing_draws(equations: dict[str, _Reads]) -> Iterable[list[str]]:
    users: dict[Node, list[str]] = {}
    for column, read in equations.items():
        for draw in read.draws:
            users.setdefault(draw, []).append(column)
    return users.values()


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _check_noise_is_local(model: Model, groups: _Groups) -> None:
    largest = groups.root(max(model.states, key=groups.size))
    if groups.size(largest) > _LARGEST_BLOCK:
        tied = [state for state in model.states if groups.root(state) == largest]
        raise SettingsError(
            f"filter.kind: {_listed(tied)} share process noise, so mpf would need them all in "
            f"one block, which is too large to gain anything; {_OTHERS}"
        )


def _derive(model: Model, reads: _Dependencies, groups: _Groups) -> bool:
    """Join what is best filtered together. Tell whether every hidden driver found a block."""
    subsystems = _Groups(model)
    for columns in (*groups.sets(), *_sharing_draws(reads.starts)):
        subsystems.join(columns)
    for column, read in reads.moves.items():
        subsystems.join([column, *read.columns])
    for read in reads.sensors.values():
        subsystems.join(read.columns)
    for columns in subsystems.sets():
        groups.join(columns, _USUAL_BLOCK)  # A small independent part loses nothing.

    seen_by: dict[str, list[str]] = {}
    for name, read in reads.sensors.items():
        for column in read.columns:
            seen_by.setdefault(column, []).append(name)
    reached, waiting, stranded = set(seen_by), deque(seen_by), set()
    while waiting:
        column = waiting.popleft()
        for driver in reads.moves[column].columns:
            if driver not in reached:
                if groups.join([column, driver], _USUAL_BLOCK):
                    reached.add(driver)
                    waiting.append(driver)
                else:
                    stranded.add(driver)

    alike: dict[tuple[str, ...], list[str]] = {}
    for column, names in seen_by.items():
        alike.setdefault(tuple(names), []).append(column)
    for columns in (*alike.values(), *_sharing_draws(reads.starts)):
        groups.join(columns, _USUAL_BLOCK)
    return stranded <= reached


def _impose(model: Model, blocks: Sequence[Sequence[str]], groups: _Groups) -> None:
    states, home = frozenset(model.states), dict[str, int]()
    for number, block in enumerate(blocks):
        if not block:
            raise SettingsError("filter.blocks: each block needs at least one state")
        for name in block:
            if name not in states:
                hint = suggestion(name, model.states)
                raise SettingsError(f"filter.blocks: {name[:128]!r} is not a state{hint}")
            if name in home:
                raise SettingsError(f"filter.blocks: {name} is listed twice")
            home[name] = number
    if missing := [state for state in model.states if state not in home]:
        raise SettingsError(f"filter.blocks: every state needs a block; add {_listed(missing)}")
    first: dict[str, str] = {}
    for state in model.states:
        other = first.setdefault(groups.root(state), state)
        if home[other] != home[state]:
            raise SettingsError(
                f"filter.blocks: {other} and {state} share process noise, which separate blocks "
                f"would lose; put them in one block, or {_OTHERS}"
            )
    for block in blocks:
        groups.join(block)


def _house_hidden(reads: _Dependencies, groups: _Groups) -> None:
    """Put each draw that only sensors share beside the first state that is read with it."""
    for read in reads.sensors.values():
        host = next((column for column in read.columns if groups.size(column)), None)
        for column in read.columns:
            if host and not groups.size(column):
                groups.join([host, column])
