"""The command that reproduces the papers."""

import os

import numpy as np
import pytest

from benchmarks.papers.__main__ import main
from benchmarks.papers.chan import FILTER, with_proposal
from benchmarks.papers.report import estimate, share, standard_error
from benchmarks.papers.runs import compare
from nestrack.kernels import set_threads


def test_an_experiment_runs_alone_and_saves_its_table_and_plot(tmp_path, capsys):
    try:
        main(["ahmed-bandits", "--scale", "0.01", "--out", str(tmp_path)])
    finally:
        set_threads(os.cpu_count())
    table = (tmp_path / "ahmed-bandits.md").read_text(encoding="utf-8")
    assert "| Exp3, paper's reward" in table
    assert table in capsys.readouterr().out
    assert (tmp_path / "papers-ahmed-bandits.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_experiment_is_refused_with_the_choices(capsys):
    with pytest.raises(SystemExit):
        main(["chem"])
    assert "choose from chen" in capsys.readouterr().err


def test_chans_proposal_works_only_with_the_misprint_corrected():
    filters = {divisor: FILTER | {"model": with_proposal(divisor=divisor)} for divisor in (10, 20)}
    outcomes = compare("growth", filters | {"prior": FILTER}, 3, 300)
    assert outcomes[10].rmse.mean() > 2 * outcomes[20].rmse.mean()
    assert outcomes[20].ess.mean() > 1.4 * outcomes["prior"].ess.mean()


def test_standard_errors_match_theory():
    values = np.random.default_rng(1).normal(size=2500)
    assert standard_error(values) == pytest.approx(0.02, rel=0.05)
    assert standard_error(values, np.median) == pytest.approx(0.025, rel=0.3)
    assert estimate(np.array([1.0, 3.0])) == "2.00 ± 1.00"
    assert share(np.array([True, False])) == "50.0 ± 50.0%"
