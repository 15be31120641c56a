"""How long streams stand still after each kind of failure, with the default lease.

Eight sessions stream through two servers. At the end, every reply is compared with the stored
history and with a single server's.
"""

import argparse
import signal
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

from tqdm import tqdm

from tests.cluster.cluster import KEYS, SETTINGS, Cluster, Producer, assert_exact, metric
from tests.cluster.nodes import Nats, wait_for
from tests.servers import Server


def freeze(target):
    target.process.send_signal(signal.SIGSTOP)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="of about a minute each [1]")
    args = parser.parse_args()
    stalls = defaultdict(list)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nats = stack.enter_context(Nats(folder))
        cluster = Cluster(folder, nats)
        stack.callback(cluster.kill)
        cluster.heal()
        steady, victim = cluster.servers
        failures = {
            "a server is stopped with SIGTERM": victim.stop,
            "a server is killed": victim.kill,
            "a server freezes": lambda: freeze(victim),
            "a log's NATS leader is killed": lambda: nats.leader("nestrack-log-0").kill(),
            "a log's NATS leader freezes": lambda: freeze(nats.leader("nestrack-log-0")),
        }
        with ExitStack() as load:
            ids = [steady.create(**SETTINGS) for _ in range(8)]
            producers = [load.enter_context(Producer([steady], id)) for id in ids]
            for name in tqdm([*failures] * args.rounds, leave=False, disable=None):
                wait_for(lambda: metric(victim, "sessions_owned") >= 3, "the sessions to spread")
                for producer in producers:
                    producer.advance(10)
                starts = [len(producer.arrivals) - 1 for producer in producers]
                failures[name]()
                time.sleep(1)
                goals = [len(producer.replies) + 30 for producer in producers]
                for producer, goal in zip(producers, goals, strict=True):
                    producer.advance(goal - len(producer.replies))
                times = [
                    each.arrivals[start:] for each, start in zip(producers, starts, strict=True)
                ]
                stalls[name].append(max(b - a for each in times for a, b in pairwise(each)))
                cluster.revive()
        single = stack.enter_context(Server(folder / "single", keys=KEYS))
        rows = sum(len(assert_exact(steady, single, producer)) for producer in producers)
    print("| failure | longest wait for a reply, median s | worst s |")
    print("| --- | --- | --- |")
    for name, seconds in stalls.items():
        print(f"| {name} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")
    print(f"All {rows:,} replies are stored once and equal a single server's.")


if __name__ == "__main__":
    main()
