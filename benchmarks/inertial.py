"""The built-in `ahrs` beside VQF, and `ins` beside an error-state Kalman filter, by default.

python -m benchmarks.inertial [ahrs] [ins] [simulated]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import nestrack
from benchmarks.inertial_peers import GRAVITY, eskf, vqf
from tests.external import FOLDER

AXES = ["east", "north", "up"]
GYRO, FORCE, MAG = ([sensor + axis for axis in "xyz"] for sensor in "gam")


def timed(function, *args, **options):
    """Return a call's result, and the CPU seconds of the faster of two."""
    times = []
    for _ in range(2):
        began = time.process_time()
        result = function(*args, **options)
        times.append(time.process_time() - began)
    return result, min(times)


def vector(columns, name):
    return np.column_stack([columns[f"{name}[{axis}]"] for axis in range(3)])


def attitude_errors(found, trial):
    """Return the RMS inclination and heading errors in degrees, as Laidig et al. (2021) do."""
    turns = _turns(found, trial)[0]
    w, _, _, z = turns.as_quat(scalar_first=True).T
    errors = 2 * np.arccos(np.minimum(np.hypot(w, z), 1)), 2 * np.arctan(abs(z / w))
    return np.degrees(np.sqrt(np.mean(np.square(errors), 1)))


def _turns(found, trial):
    truth = trial[["truth_q" + part for part in "wxyz"]].to_numpy()
    scored = (trial.movement.to_numpy() == 1) & np.isfinite(truth[:, 0])
    return Rotation.from_quat(truth[scored], scalar_first=True) * found[scored].inv(), scored


def with_magnet(trial):
    """Fix a magnet of half the Earth's field to the sensor, from the 35th second."""
    changed = trial.copy()
    changed[MAG] += np.outer(np.clip(trial.t - 35, 0, 1), [12, -8, 16])
    return changed


def shaken(trial):
    """Add vibration at 48 Hz, and 80 taps."""
    changed, generator = trial.copy(), np.random.default_rng(0)
    waves = np.sin(300 * trial.t.to_numpy()[:, None] + [0, 1, 2])
    changed[FORCE] += 3 * waves
    changed[GYRO] += 0.05 * waves
    changed.loc[generator.choice(len(trial), 80, False), FORCE] += generator.normal(0, 15, (80, 3))
    return changed


def ahrs():
    trials = {path.name[:2]: pd.read_csv(path) for path in sorted(FOLDER.glob("broad/*.csv.gz"))}
    print("trial              ahrs: inclination heading coverage rows/s | VQF: the same")
    for label, change in (("", pd.DataFrame.copy), ("shaken", shaken), ("magnet", with_magnet)):
        figures = []
        for name, recorded in trials.items():
            trial = change(recorded)
            track, ours = timed(nestrack.track, "ahrs", trial[["t", *GYRO, *FORCE, *MAG]])
            peer, theirs = timed(vqf, *(np.array(trial[x], order="C") for x in (GYRO, FORCE, MAG)))
            found = Rotation.from_rotvec(vector(track.mean, "attitude"))
            turns, scored = _turns(found, trial)
            covered = np.mean(abs(turns.as_rotvec()) < 1.96 * vector(track.std, "attitude")[scored])
            own = [*attitude_errors(found, trial), covered, len(trial) / ours]
            figures.append([*own, *attitude_errors(peer, trial), len(trial) / theirs])
            _print_attitude(f"{name} {label}", figures[-1])
        _print_attitude(f"mean {label}", np.mean(figures, axis=0))


def _print_attitude(label, figures):
    layout = "{:24} {:10.2f}° {:6.2f}° {:8.2f} {:7,.0f} | {:5.2f}° {:6.2f}° {:10,.0f}"
    print(layout.format(label, *figures), flush=True)


def ins():
    imu, gnss = (pd.read_csv(FOLDER / f"drive/{name}.csv.gz") for name in ("imu", "gnss"))
    gnss = gnss[(gnss.t > imu.t.iloc[0]) & (gnss.t < imu.t.iloc[-1])]
    rows = imu.merge(gnss[["t", *AXES, "withheld"]], on="t", how="outer", sort=True)
    truth, scored = rows[AXES].to_numpy(), (rows.withheld == 1).to_numpy()
    rows.loc[scored, AXES] = np.nan
    rows = rows.drop(columns="withheld")

    def report(label, positions, stds, seconds):
        errors = (positions - truth)[scored]
        rmse = np.sqrt((errors[:, :2] ** 2).sum(axis=1).mean())
        covered = np.mean(abs(errors) < 1.96 * stds[scored])
        print(f"{label:32} {rmse:5.2f} m {covered:8.2f} {len(rows) / seconds:8,.0f}", flush=True)

    print("through the outages                 RMSE coverage   rows/s")
    # The peer needs a sample in each row, and the next one covers the time of a fix.
    samples = [rows[x].bfill().to_numpy() for x in (GYRO, FORCE)]
    found, seconds = timed(eskf, rows.t.to_numpy(), *samples, rows[AXES].to_numpy())
    report("error-state filter, heading given", *found, seconds)
    turned, mounting = rows.copy(), Rotation.random(rng=0).as_matrix()
    for names in (GYRO, FORCE):
        turned[names] = rows[names].to_numpy() @ mounting
    for label, data, smooth in (
        ("", rows, 0),
        (", axes turned", turned, 0),
        (", smoothed", rows, 1),
    ):
        options = {"params": {"gravity": GRAVITY}, "smooth": bool(smooth)}
        track, seconds = timed(nestrack.track, "ins", data, **options)
        report(f"ins{label}", *(vector(x, "position") for x in (track.mean, track.std)), seconds)


def simulated(streams=200):
    covered = []
    for seed in range(streams):
        rows = list(nestrack.simulate("ahrs", 500, seed=seed, dt=0.02))
        track, truth = nestrack.track("ahrs", rows), pd.DataFrame([row["truth"] for row in rows])
        true, found = (Rotation.from_rotvec(vector(x, "attitude")) for x in (truth, track.mean))
        turns = (true * found.inv()).as_rotvec()
        covered.append(np.mean(abs(turns) < 1.96 * vector(track.std, "attitude")))
    error = np.std(covered) / np.sqrt(streams)
    print(
        f"ahrs on {streams} simulated streams of 10 s covers {np.mean(covered):.3f} ± {error:.3f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (ahrs, ins, simulated):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
