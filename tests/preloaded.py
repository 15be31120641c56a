"""What the process that `forks` copies has done already."""

import gc

import nestrack_server.host.running  # noqa: F401
from nestrack.kernels import warm_up

warm_up()
gc.freeze()
