"""The format of a program: a tape, with what the Gaussian filters must know to run it.

A program is one int64 array: a header, then sections. Its tape reads one row for each *variable*
(the `INPUTS` columns of the model, then standard normal noises), and then one for each discrete
choice. Of its outputs, the first `EXPANDED` are expanded about the mean, and the last `FROZEN` of
those measure how much the values vary that are taken as constant within a Gaussian. The next is
the probability of the branch, and it and the rest are read at the mean only. In a move with
sub-steps, the two after it are how many of them bend alike, and how many there are.
"""

from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.jit import array_piece

INPUTS, VARIABLES, CHOICES, BRANCHES, EXPANDED, FROZEN, VALUES, TAPE_MEMORY = range(8)
# So many outputs before the frozen ones are `edges`. A merge must be FINENESS times as cheap.
EDGES, FINENESS = range(8, 10)
# Where each section begins; it ends where the next does.
# CURVED: the variables that the outputs are not linear in. WRAPS: each expanded output's kind, as
# in `state_space`; it is an ANGLE only if it may jump by a whole turn. TABLE: the choices of each
# branch. SENSORS: a record for each sensor. TAPE: the tape. DENSITIES: the tapes of the sensors
# that need a quadrature. KINDS: those of the inputs, if the model has a rotation.
CURVED, WRAPS, TABLE, SENSORS, TAPE, DENSITIES, KINDS, JACOBIAN, LINEAR_TAPE, END = range(10, 20)
HEADER_SIZE = END + 1
# The last two may be empty. LINEAR_TAPE is like TAPE, but a rotation in column c is the x, y and z
# of a quaternion, whose w comes c // 3 places after the last variable or output. Then it gives the
# slopes. JACOBIAN has, for each slope that isn't 0, its output, its variable and its own output.
SLOPE_SIZE = 3

# A sensor's record. READING is its place among the scalars, BRANCH the one branch that has it or
# -1, and DENSITY the start of its tape in DENSITIES, or -1 if it is normal with a known sd. The
# rest are outputs, or -1: MEAN of a normal sensor; INDEX, the number to integrate over; WIDTH,
# the sd or the likelihood's width in the index, followed by its centre; and from CONSTANTS to
# CONSTANTS_END, the parameters that the density takes as constant. OBSERVATION is its number.
READING, BRANCH, CIRCULAR, DENSITY, MEAN, INDEX, WIDTH, CONSTANTS, CONSTANTS_END = range(9)
OBSERVATION, SENSOR_SIZE = 9, 10
# CIRCULAR is 0 unless the sensor is an angle, and has this value if it also reads one.
READS_ANGLE = 2
# The rows that a density's tape reads, before the constants. It gives the log density, and for a
# normal sensor the sd of the reading given the index.
AT_INDEX, AT_MEAN, AT_SPREAD, DENSITY_ROWS = range(4)


@array_piece
def section(program: Ints, name: int) -> Ints:
    return program[program[name] : program[name + 1]]
