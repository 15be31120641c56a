"""What `serve --demo` and `--demo-targets` run: simulations, fed as any client would feed them."""

import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from nestrack.simulation import simulate
from nestrack_client import Client, ConflictError, NestrackError, NotFoundError, Session
from nestrack_server.host import vans

_MODEL = "wheeled-robot"
# By default one Gaussian would serve this robot. The demo shows the nested filter instead, with
# Exp3 choosing its split, and SPSA learning a noise level that starts five times too high.
_SETTINGS: dict[str, Any] = {
    "seed": 1,
    "durable": False,
    "filter": {"kind": "la-dpf"},
    "params": {"range_sd": 0.6},
    "tuning": {"params": {"range_sd": [0.02, 2]}},
}
_TARGETS = {
    "detection": 0.9,
    "survival": 0.99,
    "births": 0.12,
    "at_start": 12,
    "clutter": {
        "rate": 20,
        "observe": {"range": "uniform(0, 2000)", "bearing": "uniform(-pi, pi)"},
    },
}
_ROWS_PER_SECOND, _SCANS_PER_SECOND = 10, 4
_HEAD_START = 180  # Seconds.
_LINES_PER_HEADING = 30
_HEADING = f"{'t':>7}  {'estimate x, y':^17}  {'truth x, y':^17}  {'error':>7}  {'RMSE':>7}  status"


def run_demo(url: str, api_key: str | None, stop: threading.Event, several: bool = False) -> None:
    """Feed live sessions and print what they make of their rows, until told to stop."""

    def run(what: str, feed: Callable[[Session, threading.Event], None], **settings: Any) -> None:
        # The server stopping is the usual way for a connection to end, so don't wait long for it.
        with Client(url, api_key=api_key or "", retry_for=2) as client:
            try:
                session = _create(client, **settings)
                print(f"Demo: {what}, in session {session.id!r}", flush=True)
                feed(session, stop)
            except NotFoundError:
                print(f"Demo: the session of {what} was deleted, so it ends.", flush=True)
            except NestrackError as error:
                if not stop.is_set():
                    print(f"Demo: stopped, because {error.detail}", flush=True)

    if several:
        settings = {"id": "demo-targets", "model": "radar", "durable": False, "targets": _TARGETS}
        run("simulated targets in clutter", _feed_scans, **settings)
        return
    # The dashboard opens on the first session in order of id, which is this one.
    fleet = {"id": "delivery-vans", "durable": False, **vans.SETTINGS}
    arguments = ("simulated vans on a map", _feed_vans)
    threading.Thread(target=run, args=arguments, kwargs=fleet, daemon=True).start()
    run("a simulated robot among landmarks", _feed, id="demo", model=_MODEL, **_SETTINGS)


def _create(client: Client, id: str, model: str, **settings: Any) -> Session:
    try:
        return client.create_session(model, id=id, **settings)
    except ConflictError:  # Someone's own session has that name.
        return client.create_session(model, id=f"{id}-{secrets.token_hex(2)}", **settings)


def _feed_vans(session: Session, stop: threading.Event) -> None:
    """Send a few minutes of the past at once, so that the map opens with trails and events."""
    for t, rows in vans.drive(time.time() - _HEAD_START):
        is_live = t > time.time()
        if stop.wait(max(t - time.time(), 0)):
            return
        for reply in session.send(rows):
            for event in reply.get("events", ()) if is_live else ():
                name = event.get("label", event["key"])
                print(f"Event: {event['alert']} is {event['state']} for {name}", flush=True)


def _feed_scans(session: Session, stop: threading.Event) -> None:
    for step, row in enumerate(simulate("radar", None, targets=_TARGETS)):
        if stop.wait(1 / _SCANS_PER_SECOND):
            return
        ids = [track["id"] for track in session.update(row)["tracks"]]
        if step % _SCANS_PER_SECOND == 0:
            counts = f"{len(row['detections']):3} detections, {len(row['truth']):2} targets"
            print(f"t={row['t']:<6g}{counts}, {len(ids):2} tracks:", *ids, flush=True)


def _feed(session: Session, stop: threading.Event) -> None:
    squares: deque[float] = deque(maxlen=60 * _ROWS_PER_SECOND)  # The last minute's.
    due = time.monotonic()
    for step, row in enumerate(simulate(_MODEL, None, dt=1 / _ROWS_PER_SECOND)):
        if stop.wait(due - time.monotonic()):
            return
        due = max(due + 1 / _ROWS_PER_SECOND, time.monotonic())
        estimate = session.update(row)
        mean, truth = ((values["x"], values["y"]) for values in (estimate.mean, row["truth"]))
        error = math.dist(mean, truth)
        squares.append(error**2)
        if step % (_ROWS_PER_SECOND * _LINES_PER_HEADING) == 0:
            print(_HEADING)
        if step % _ROWS_PER_SECOND == 0:
            places = "  ".join(f"{x:8.3f} {y:8.3f}" for x, y in (mean, truth))
            rmse = math.sqrt(sum(squares) / len(squares))
            print(
                f"{estimate.t:7.1f}  {places}  {error:7.3f}  {rmse:7.3f}  {estimate.status}",
                flush=True,
            )
