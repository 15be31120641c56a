"""Fill in the settings of a session with `targets`, and refuse those that don't apply to it."""

import secrets

from nestrack.algorithms.gaussian.draws import MOST_BRANCHES
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.algorithms.gaussian.ukf import UKF
from nestrack.algorithms.linear.kalman import Kalman
from nestrack.algorithms.targets.defaults import full_targets
from nestrack.algorithms.targets.pmb import PoissonMultiBernoulli
from nestrack.errors import SettingsError
from nestrack.model import Model, ModelLimits
from nestrack.settings import FilterSettings, Kind, Settings, TargetSettings

_FEWEST_TRACKS, _MOST_TRACKS, _ROOM = 2_000, 1_000_000, 20
_COMPONENTS = 12
_REFUSED = {
    "fleet": "a fleet's rows say whose they are, and detections don't; use one or the other",
    "ordering": "each track is a sum of Gaussians, which has no outer states",
    "recovery": "a target that is lost is found again as a new track",
    "gate": "a detection that fits no track is taken as clutter, or as a new target",
    "adapt": "no detection is known to be a track's own, from which to learn the noise",
    "lag": "tracks are smoothed only over the whole stream",
    "innovations": "no detection is known to be a track's own; read each track's `detection`",
}


def resolve_targets(
    asked: Settings, model: Model, limits: ModelLimits | None
) -> tuple[Settings, PoissonMultiBernoulli, Kind]:
    """Return the settings in full, the filter, and the kind of each track's own."""
    settings = Settings.model_validate(asked.model_dump(include=set(Settings.model_fields)))
    model.check_params(settings.params)
    _refuse_others(settings, model)
    settings.recovery, settings.gate, settings.tuning.proposal = False, 0.0, "prior"
    if settings.seed is None:
        settings.seed = secrets.randbits(32)
    targets = settings.targets = full_targets(asked.targets, model)
    targets.max_tracks = targets.max_tracks or _usual_tracks(targets)
    kind = settings.filter.kind = settings.filter.kind or "auto"
    single = _single_filter(settings.filter, model)
    algorithm = PoissonMultiBernoulli(single, targets, limits)
    return settings, algorithm, "gaussian-sum" if kind == "auto" else kind


def _refuse_others(settings: Settings, model: Model) -> None:
    given = settings.model_dump(include=set(_REFUSED))
    for name, reason in _REFUSED.items():
        if given.get(name):
            raise SettingsError(f"{name}: does not apply with `targets`, since {reason}")
    tuning = settings.tuning
    if tuning.params or tuning.cost or tuning.proposal == "guided":
        raise SettingsError("tuning: with `targets` nothing is sampled or learned from the stream")
    if model.rotations or model.spec.constraints:
        part = "rotations" if model.rotations else "`constraints`"
        raise SettingsError(f"targets: the model of one of several targets can't have {part}")
    if model.restarted_by_null:
        raise SettingsError(
            "targets: no detection restarts `accumulators`, as its target is unknown"
        )
    if exact := model.noise_free(settings.params):
        raise SettingsError(f"targets: observe.{exact[0]} needs noise, to be told from clutter")
    if not model.observations:
        raise SettingsError("targets: the model needs `observe`, for what a detection reads")


def _usual_tracks(targets: TargetSettings) -> int:
    """Leave room for many times the expected targets, and for faint tracks on the clutter."""
    clutter = 0.0 if isinstance(targets.clutter.rate, str) else targets.clutter.rate
    expected = targets.usual_count + clutter
    return max(_FEWEST_TRACKS, int(min(_ROOM * expected, _MOST_TRACKS)))


def _single_filter(sizes: FilterSettings, model: Model) -> GaussianSum:
    kind, splits = sizes.kind, sizes.kind in ("auto", "gaussian-sum")
    if not splits and kind not in ("ukf", "kalman"):
        cure = "use auto, gaussian-sum, ukf or kalman"
        raise SettingsError(f"filter.kind: each of several targets is made of Gaussians; {cure}")
    if stray := sorted(sizes.model_dump().keys() - {"kind", *["components"] * splits}):
        takes = "components" if splits else "no settings"
        raise SettingsError(f"filter.{stray[0]}: with `targets`, {kind} takes {takes}")
    if kind == "kalman":
        Kalman(model, sizes.model_copy(), ())  # Its sigma points are exact, if this accepts it.
    asked = sizes.components
    try:
        single = (GaussianSum if splits else UKF)(model, sizes, ())
    except SettingsError as error:
        cause = error.detail.partition("since ")[2].rpartition("; use ")[0]
        cure = "" if splits else "; try auto"
        raise SettingsError(f"targets: Gaussians can't follow this model: {cause}{cure}") from None
    if single.programs.has_switches:
        raise SettingsError(f"targets: a track has at most {MOST_BRANCHES} combinations of modes")
    if splits and not asked:
        usual = max(_COMPONENTS, len(single.programs.motion))
        single.most = sizes.components = min(single.most, usual)
    return single
