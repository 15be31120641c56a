"""Several servers on one NATS JetStream.

The store (`store`, `log`, `checkpoints`) keeps the data safe whoever writes to it. Placement
(`placement`, `leases`, `owners`, `pipes`) sees to it that just one server tries to.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from nestrack_server.common.errors import StartupError
from nestrack_server.common.options import Options
from nestrack_server.live.placement import Placement

if TYPE_CHECKING:
    from nestrack_server.cluster.store import JetStreamStore

__all__ = ["connect"]


def connect(options: Options) -> tuple["JetStreamStore", Placement]:
    """Return a cluster's store, unopened, and its placement."""
    if not find_spec("nats") or (options.nats_creds and not find_spec("nkeys")):
        raise StartupError(
            "a NATS store needs Nestrack's `cluster` extra; "
            'in the source folder, run: pip install ".[cluster]"'
        )
    from nestrack_server.cluster.placement import ClusterPlacement
    from nestrack_server.cluster.store import JetStreamStore

    store = JetStreamStore(options)
    return store, ClusterPlacement(store, options.grace)
