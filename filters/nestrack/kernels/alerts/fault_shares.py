"""How much of each sensor's recent readings was faulty, for each member.

A filter calls a sensor frozen only while another contradicts it. Here it stays so until its value
changes, and it is also frozen once it has held one value far longer than it ever did before.
"""

import math

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, MATRIX, STACK, VECTOR, kernel, piece

# Each sensor has the share; the number of its last fault; its last value, and how often running it
# has had that; its longest such run while sound; and how often it has changed.
SHARE, FAULT, VALUE, RUN, LONGEST_RUN, CHANGES, SENSOR_SIZE = range(7)
_FROZEN = 1.0
_FEWEST_CHANGES = 10
_WEIGHT = 0.2
NEEDED = 0.6
"""Five faulty readings running reach this share, and five sound ones bring any to 1 less it."""


@piece
def _add(sensor: Reals, value: float, fault: float, may_freeze: float) -> None:
    was_frozen = sensor[RUN] < 0  # That is how a run is marked.
    if value != sensor[VALUE] or not sensor[RUN]:
        sensor[LONGEST_RUN] = max(sensor[LONGEST_RUN], sensor[RUN])
        sensor[VALUE], sensor[RUN], sensor[CHANGES] = value, 1, sensor[CHANGES] + 1
    elif may_freeze:
        is_long = sensor[CHANGES] > _FEWEST_CHANGES and sensor[RUN] >= 10 + 5 * sensor[LONGEST_RUN]
        fault = _FROZEN if was_frozen or is_long else fault
        sensor[RUN] = -1 if fault == _FROZEN else sensor[RUN] + 1
    sensor[SHARE] += _WEIGHT * ((fault != 0) - sensor[SHARE])
    sensor[FAULT] = fault if fault else sensor[FAULT]


@kernel(INTS, INTS, MATRIX, MATRIX, VECTOR, MATRIX, STACK, STACK, brief=True)
def weigh_faults(
    slots: Ints,
    is_new: Ints,
    readings: Reals,
    faults: Reals,
    may_freeze: Reals,
    watched: Reals,
    sensors: Reals,
    worst: Reals,
) -> None:
    """Apply `readings` and their `faults`, (rows, sensors), to `sensors`, (slots, sensors, ...).

    `watched`, (rules, sensors), is 1 for the sensors of each rule. `worst`, (3, rules, rows), gets
    the highest share among them, its fault, and whose it is.
    """
    for row in range(len(slots)):
        own = sensors[slots[row]]
        if is_new[row]:
            own[:] = 0.0
        for sensor in range(len(own)):
            if math.isfinite(readings[row, sensor]):
                _add(own[sensor], readings[row, sensor], faults[row, sensor], may_freeze[sensor])
        for rule in range(len(watched)):
            found = -1
            for sensor in range(len(own)):
                if watched[rule, sensor] and (found < 0 or own[sensor, SHARE] > own[found, SHARE]):
                    found = sensor
            worst[SHARE, rule, row], worst[FAULT, rule, row] = own[found, SHARE], own[found, FAULT]
            worst[2, rule, row] = found
