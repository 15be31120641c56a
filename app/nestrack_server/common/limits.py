"""Checks of what a request would cost, made before any of it is spent."""

from collections.abc import Sequence

from nestrack import Tracker
from nestrack.model import Model, ModelLimits
from nestrack.settings import Settings
from nestrack_server.common.errors import OverLimit, TooLarge
from nestrack_server.common.options import MIB, Options

NUMBER_BYTES = 24  # A float as JSON, with its comma.


def model_limits(options: Options) -> ModelLimits:
    return ModelLimits(
        states=options.max_states,
        observations=2 * options.max_states,
        names=max(50_000, 25 * options.max_states),
        expression_length=options.max_expression,
        total_length=options.max_model,
        depth=options.max_depth,
        nodes=options.max_nodes,
        correlated=options.max_correlated,
    )


def megabytes(size: int) -> str:
    return f"{size / MIB:,.1f} MiB" if size >= MIB else f"{size:,} bytes"


def named_bytes(names: Sequence[str]) -> int:
    """Return the most that a JSON object with a number for each name takes."""
    return sum(len(name.encode()) + 3 + NUMBER_BYTES for name in names)


def reply_bytes(model: Model, settings: Settings) -> int:
    """Return about the most that one estimate takes."""
    states, outputs, covariance = model.states, list(model.outputs), settings.covariance
    size = 300 + 2 * named_bytes(states) + covariance * NUMBER_BYTES * len(states) ** 2
    size += 2 * named_bytes(outputs) + len('{"mean":,"std":}') * len(outputs)
    size += (settings.lag is not None) * (200 + 2 * named_bytes(states))
    size += settings.innovations * (named_bytes(model.observations) + 80 * len(model.observations))
    size += len(settings.quantiles or ()) * named_bytes([*states, *outputs])
    if targets := settings.targets:  # The rows decide how many there are; this is a generous guess.
        return 300 + (size - 200) * min(int(2 * targets.usual_count) + 10, targets.max_tracks or 1)
    return size


def check_tracker(tracker: Tracker, options: Options) -> None:
    if tracker.particle_count > options.max_particles:
        raise OverLimit(
            f"the session has {tracker.particle_count:,} particles; "
            f"the limit is {options.max_particles:,} (--max-particles)"
        )
    if tracker.memory_bytes > options.max_memory:
        raise OverLimit(
            f"the session needs {megabytes(tracker.memory_bytes)} of memory; "
            f"the limit is {megabytes(options.max_memory)} (--max-memory)"
        )


def check_reply(size: int, options: Options) -> None:
    if size > options.max_reply:
        raise TooLarge(
            f"the reply could take {megabytes(size)}; ask for less at a time: "
            f"the limit is {megabytes(options.max_reply)} (--max-reply)"
        )


def check_rows(count: int, bytes_each: int, options: Options) -> None:
    if count > options.max_rows:
        raise TooLarge(f"{count:,} rows at once; the limit is {options.max_rows:,} (--max-rows)")
    check_reply(count * bytes_each, options)
