from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.options import Options
from tests.cluster.cluster import observe
from tests.server.helpers import expected
from tests.server.maps import MAP_BYTES, ON_A_MAP, checkpoint_sizes, heights


def test_a_map_is_stored_once_and_moves_with_its_session(cluster):
    owner, other = cluster.place("s", **ON_A_MAP)
    rows = heights(181)
    for first in range(0, 180, 60):
        observe(owner, "s", rows[first : first + 60])
    owner.stop()
    first, *later = checkpoint_sizes(JetStreamStore(Options(store=cluster.nats.url)), "s")
    assert MAP_BYTES < first < 1.05 * MAP_BYTES and 0 < sum(later) < 0.1 * MAP_BYTES
    assert observe(other, "s", rows[-1]) == expected(ON_A_MAP, rows)[-1]
