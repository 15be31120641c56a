"""`nestrack simulate`: rows drawn from a model, in a form that `replay` reads as it is."""

import argparse
import csv
import json
from itertools import chain

from pydantic import ValidationError
from tqdm import tqdm

from nestrack.errors import NestrackError, describe
from nestrack.files.writing import ScanColumns, as_text
from nestrack.model import load_model
from nestrack.settings import Settings
from nestrack.simulation import simulate
from nestrack_server.cli.arguments import add_param_argument, open_output, read_settings

_USED = ("model", "params", "targets")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("--model", metavar="NAME|FILE", help="a built-in, or a JSON or YAML file")
    add("--settings", metavar="FILE", help="a session's, for its model, params and targets")
    add("--steps", type=int, default=100, metavar="N", help="how many rows (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--dt", type=float, default=1.0, metavar="SECONDS", help="time between rows (default: 1)")
    add_param_argument(parser)
    add("--format", choices=("csv", "jsonl"), help="default: csv, unless --out ends in .jsonl")
    add("--out", metavar="FILE", help="write here instead of to standard output")


def run(args: argparse.Namespace) -> int:
    """Write the rows."""
    if args.steps < 1:
        raise NestrackError("--steps must be at least 1")
    settings = read_settings(args)
    try:
        asked = Settings.model_validate({k: settings[k] for k in _USED if k in settings})
    except ValidationError as error:
        raise NestrackError(describe(error)) from None
    model, params = load_model(asked.model), asked.params | dict(args.param)
    drawn = simulate(
        asked.model, args.steps, seed=args.seed, dt=args.dt, params=params, targets=asked.targets
    )
    first = next(drawn)  # Fails, if it will, before the output is overwritten.
    names = list(dict.fromkeys([*model.observations, *model.inputs, *model.increments]))
    names = [name for name in names if name not in model.constraints]
    is_jsonl = (args.out or "").lower().endswith((".jsonl", ".ndjson"))
    with open_output(args.out) as out:
        hidden = None if args.out else True  # A bar would garble the next command in a pipe.
        rows = tqdm(chain([first], drawn), total=args.steps, delay=1, leave=False, disable=hidden)
        if args.format == "jsonl" or (is_jsonl and not args.format):
            out.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
            return 0
        writer = csv.writer(out, lineterminator="\n")
        if asked.targets or model.spec.targets is not None:
            columns = ScanColumns(model)
            writer.writerow(columns.header)
            for number, row in enumerate(rows, 1):
                writer.writerows(columns.lines(row, row["t"], number))
            return 0
        writer.writerow(map(as_text, ["t", *names, *(f"truth_{state}" for state in model.states)]))
        writer.writerows(
            [row["t"], *map(row["values"].get, names), *map(row["truth"].get, model.states)]
            for row in rows
        )
    return 0
