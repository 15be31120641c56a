"""Run the `nestrack` command in a fork of a process that has imported it and loaded its kernels.

A new interpreter spends seconds on those, and the tests start servers by the hundred.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from multiprocessing.connection import wait

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])
# Starting a process polls all the others, and an exit status can be read only once.
_POLLING = threading.Lock()


class ForkedCommand:
    """As much of `subprocess.Popen` as the tests use. Its `stdout` has the errors too."""

    def __init__(self, words, env, cwd):
        self.args = words
        reader, writer = _CONTEXT.Pipe(duplex=False)
        self._process = _CONTEXT.Process(target=_run, args=(words, env, cwd, writer), daemon=True)
        with reader, writer, _POLLING:
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()), errors="replace")
        self.pid = self._process.pid

    def poll(self):
        with _POLLING:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            try:
                os.kill(self.pid, number)
            except ProcessLookupError:
                self.wait()

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(words, env, cwd, output):
    from nestrack_server.cli import main

    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    with output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    sys.stdout, sys.stderr = (os.fdopen(fd, "w", closefd=False) for fd in (1, 2))
    sys.stderr.reconfigure(line_buffering=True)
    sys.exit(main(words))
