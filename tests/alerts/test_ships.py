"""Fences among real ships."""

import numpy as np
import shapely

from tests.alerts import ships


def test_a_narrow_belief_is_where_shapely_puts_its_mean():
    chances, means, covariances = ships.membership(ships.fixes()[:1500])
    harbour, reach = ships.harbour(), 5 * np.sqrt(np.trace(covariances, axis1=1, axis2=2))
    clear = shapely.distance(harbour.boundary, shapely.points(means)) > reach
    inside = shapely.contains_xy(harbour, *means.T)
    assert clear.mean() > 0.5 and 0.1 < inside[clear].mean() < 0.9
    assert np.array_equal(chances[clear], inside[clear])


def test_ships_that_are_moored_on_a_fence_do_not_chatter():
    counts = [ships.chatter(rows) for rows in ships.moored(ships.fixes())]
    assert max(counts)[0] > 20
    assert all(events <= max(raw / 4, 1) for raw, events in counts), counts
