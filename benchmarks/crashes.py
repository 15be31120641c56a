"""Kill a server at random moments while a session of each kind streams to it.

Every reply must equal an unbroken run's bit for bit, and the history must have each row once.
"""

import argparse
import tempfile

from tests.server import crashes
from tests.servers import Server


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="above 1, each kill is of them all")
    args = parser.parse_args()

    def report(kill, producers):
        answered = sum(len(producer.replies) for producer in producers)
        print(f"kill {kill}/{args.kills}: {answered:,} rows answered so far", flush=True)

    flags = "--checkpoint-rows", 97, "--workers", args.workers
    with tempfile.TemporaryDirectory() as folder, Server(folder, *flags) as server:
        producers = crashes.survive(server, args.kills, args.seed, 0.1, report)
    for producer in producers:
        outcomes = [reply.get("status") or reply["code"] for reply in producer.replies]
        counts = ", ".join(f"{outcomes.count(name)} {name}" for name in sorted(set(outcomes)))
        print(f"{producer.id:10} {counts}")
    print(
        f"{args.kills} kills: no row lost or counted twice; every reply equals the unbroken run's"
    )


if __name__ == "__main__":
    main()
