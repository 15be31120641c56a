"""Ahmed, Bibalan, de Freitas and Fauvel (2012), section 4.3: bandits that choose the split."""

import numpy as np
from matplotlib.axes import Axes

from benchmarks.controllers.ordering import swapping
from benchmarks.papers.report import Report, estimate, rms, share
from benchmarks.papers.runs import Outcome, compare, plain

REWARDS = {"paper's reward": {"reward": "prediction"}, "default reward": {}}
CHANGE, STEPS = 600, 1600


def _filters(states: str, *policies: str) -> dict[str, dict]:
    """Return each fixed split, and each policy with each reward, at the paper's γ and η."""
    filters = {
        f"{name} outer": plain("dpf", state, outer=20, inner=9)
        for name, state in zip("xz", states, strict=True)
    }
    splits = [[state] for state in states]
    for policy in policies:
        rates = {"eta": 0.5, "gamma": 0.2} if policy == "Exp3" else {"eta": 0.5}
        for name, reward in REWARDS.items():
            ordering = {"policy": policy.lower(), "splits": splits, **rates, **reward}
            filters[f"{policy}, {name}"] = filters["x outer"] | {"ordering": ordering}
    return filters


def _choice(reply: dict) -> tuple[float, bool]:
    """Return the probability of the first split, and whether it was used."""
    return reply["ordering"]["probabilities"][0], reply["ordering"]["outer"] in (["x"], ["a"])


def _draw_probabilities(panel: Axes, outcomes: dict[str, Outcome], policy: str) -> None:
    for name in REWARDS:
        chances = outcomes[f"{policy}, {name}"].watched[:, :, 0]
        steps = np.arange(1, chances.shape[1] + 1)
        panel.plot(steps, chances.mean(axis=0), label=name)
        panel.fill_between(steps, *np.quantile(chances, [0.25, 0.75], axis=0), alpha=0.2)
    panel.set(title=f"{policy}: P(x outer), mean and quartiles", xlabel="step", ylim=(-0.03, 1.03))
    panel.legend(fontsize=8)


def bandits(report: Report) -> None:
    """Ahmed et al., figure 10"""
    runs = report.runs(100)
    outcomes = compare("dpf-2d-ahmed", _filters("xz", "Hedge", "Exp3"), runs, 250, watch=_choice)
    report.table(
        f"DPF 20×9 on `dpf-2d-ahmed` over {runs} runs of 250 steps.",
        ["ordering", "µs/row", "P(x outer) at the end", "mean RMSE, x", "z", "lost"],
        [
            [
                *(label, x.microseconds, "" if "outer" in label else estimate(x.watched[:, -1, 0])),
                *(estimate(rmse) for rmse in x.rmse.T),
                share(x.lost),
            ]
            for label, x in outcomes.items()
        ],
    )
    with report.plot(1, 2) as axes:
        for panel, policy in zip(axes, ("Hedge", "Exp3"), strict=True):
            _draw_probabilities(panel, outcomes, policy)


def change_point(report: Report) -> None:
    """Ahmed et al., figure 11"""
    runs, rows, model = report.runs(40), [], swapping(CHANGE, z_var=1, phase=0)
    outcomes = compare(model, _filters("ab", "Exp3"), runs, STEPS, watch=_choice)
    for label, x in outcomes.items():
        rmse = rms(x.errors[:, CHANGE:], axis=1)
        chances = [estimate(x.watched[:, at - 1, 0]) for at in (CHANGE, CHANGE + 300, STEPS)]
        errors = [estimate(column, np.median) for column in rmse.T]
        rows.append([label, *([""] * 3 if "outer" in label else chances), *errors])
        rows[-1].append(share(rmse[:, 0] > 10))
    report.table(
        f"DPF 20×9 over {runs} runs in which the states trade roles after step {CHANGE}. "
        f"RMSE and lost runs are over the last {STEPS - CHANGE} steps.",
        ["ordering", f"P(x outer) at {CHANGE}", CHANGE + 300, STEPS, "median RMSE, x", "z", "lost"],
        rows,
    )
    with report.plot(1, 2) as (probabilities, actions):
        _draw_probabilities(probabilities, outcomes, "Exp3")
        probabilities.axvline(CHANGE, color="grey", linestyle=":")
        for offset, name in zip((0.04, -0.04), REWARDS, strict=True):
            chosen = outcomes[f"Exp3, {name}"].watched[0, -100:, 1]
            actions.plot(range(STEPS - 99, STEPS + 1), chosen + offset, ".", markersize=4)
        actions.set(title="the last 100 choices of one run", xlabel="step")
        actions.set_yticks([0, 1], ["z outer", "x outer"])
