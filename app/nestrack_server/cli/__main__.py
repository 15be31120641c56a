"""Run the command line as `python -m nestrack_server.cli`."""

import sys

from nestrack_server.cli import main

sys.exit(main())
