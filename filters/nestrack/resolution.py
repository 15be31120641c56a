"""Fill in the settings that were left out, refuse those that can't work, and build the filter."""

import secrets
from collections.abc import Collection, Sequence
from typing import Any, cast

from nestrack.algorithms.auto import build, choose_kinds, particle_kind
from nestrack.algorithms.base import Filter, Split
from nestrack.algorithms.gaussian.gaussian_sum import default_components
from nestrack.algorithms.multiple.mpf import MultipleFilter
from nestrack.algorithms.nested.defaults import block_defaults, settle_blocks
from nestrack.algorithms.registry import FILTERS
from nestrack.control.layout import DEFAULT_GATE
from nestrack.control.tuning.learning import params_in_use
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.analysis.structure import derive_splits
from nestrack.model.language.names import suggestion
from nestrack.model.language.tables import with_tables
from nestrack.settings import FilterSettings, Kind, OrderingSettings, Settings, TuningSettings

_PARTICLE_KINDS = "bootstrap, dpf, la-dpf or ea-rbpf"
_TAKE_EXACT_READINGS = [FILTERS[kind] for kind in ("kalman", "ukf", "gaussian-sum")]
_ANY_SAMPLER = {"resampling", "resample_below"}
# Ancestors are 32-bit numbers, and a rescue doubles the cloud.
_MOST_PARTICLES = 2**30
# In more dimensions one cloud is starved at every row, and a larger one is no better off.
_MOST_STATES_TO_RESCUE = 24


def resolve(asked: Settings, model: Model, kinds: Sequence[Kind] = ()) -> tuple[Settings, Filter]:
    """Return the settings in full and the filter that they describe. `asked` is left as it is.

    `kinds` are those that `auto` chose earlier, for a tracker that must keep them.
    """
    # The model's own arrays stand for its large tables, which as lists take four times the room.
    outline = with_tables(asked.model, dict.fromkeys(model.large_tables))
    copied = asked.model_copy(update={"model": outline})
    settings = Settings.model_validate(copied.model_dump(include=set(Settings.model_fields)))
    settings.model = with_tables(settings.model, model.large_tables)
    model.check_params(settings.params)
    if settings.seed is None:
        settings.seed = secrets.randbits(32)
    kind = settings.filter.kind = settings.filter.kind or _implied_kind(settings, model)
    algorithm = _build_auto(settings, model, kinds) if kind == "auto" else _build(settings, model)
    exact = model.noise_free(settings.params)
    if exact and any(type(x) not in _TAKE_EXACT_READINGS for x in algorithm.parts):
        raise SettingsError(
            f"observe.{exact[0]} has no noise, so no particle could match it; give it a small sd, "
            "or use kalman, ukf or gaussian-sum"
        )
    if algorithm.particle_count > _MOST_PARTICLES:
        raise SettingsError(f"filter: at most {_MOST_PARTICLES} particles in all", "limit")

    has_cloud = algorithm.parts[-1].has_cloud
    _resolve_recovery(settings, algorithm)
    settings.gate = DEFAULT_GATE if settings.gate is None else settings.gate
    _resolve_proposal(
        settings.tuning, kind, has_cloud or (kind == "auto" and not settings.filter.sweeps), model
    )
    _resolve_learning(settings, kind, has_cloud, model)
    return settings, algorithm


def _implied_kind(settings: Settings, model: Model) -> Kind:
    """Sizes and splits say which family was meant."""
    given = settings.filter.model_dump().keys()
    if given & {"members", "radius"}:
        return "enkf"
    if "components" in given or not (settings.ordering or given - _ANY_SAMPLER):
        return "auto"
    wanted: list[Any] = [
        *["mpf"] * ("blocks" in given),
        particle_kind(model),
        "la-dpf",
        "bootstrap",
        "dpf",
        "mpf",
    ]
    fitting = [
        kind
        for kind in wanted
        if given <= FILTERS[kind].defaults.keys()
        and (FILTERS[kind].nested or not settings.ordering)
    ]
    return cast(Kind, (fitting or wanted)[0])


def _fill(settings: FilterSettings, defaults: dict[str, Any], takes: Collection[str]) -> None:
    given = settings.model_dump()
    if stray := [name for name in given if name not in (*takes, "kind")]:
        keys = ", ".join(takes) or "no settings"
        raise SettingsError(
            f"filter.{stray[0]}: does not apply to {settings.kind}, which takes {keys}"
        )
    for name, value in (defaults | given).items():
        setattr(settings, name, value)


def _splits(settings: Settings) -> list[Split]:
    return [tuple(split) for split in (settings.ordering and settings.ordering.splits) or []]


def _build(settings: Settings, model: Model) -> Filter:
    kind = cast(Kind, settings.filter.kind)
    if FILTERS[kind].nested:
        settle_blocks(settings, model)
    _fill(settings.filter, FILTERS[kind].defaults, FILTERS[kind].defaults)
    settings.ordering = _resolve_ordering(settings.ordering, kind, model)
    algorithm = FILTERS[kind](model, settings.filter, _splits(settings))
    if algorithm.splits and not _splits(settings):
        chosen = [list(split) for split in algorithm.splits]
        settings.ordering = OrderingSettings(policy="fixed", splits=chosen)
    return algorithm


def _build_auto(settings: Settings, model: Model, kinds: Sequence[Kind]) -> Filter:
    """`auto` has the settings of LA-DPF, and of whichever particle filter suits the model."""
    sizes, tuning = settings.filter, settings.tuning
    particles: Kind = "la-dpf"
    if sizes.sweeps or sizes.particles:
        particles = "mpf" if sizes.sweeps or particle_kind(model) == "mpf" else "bootstrap"
    elif sizes.model_dump().keys() <= {*_ANY_SAMPLER, "kind", "components", "members", "radius"}:
        particles = "la-dpf" if block_defaults(model) else particle_kind(model)
    # These ask for a proposal, which only particles have.
    proposes = model.proposal or tuning.proposal == "guided" or tuning.cost == "ess"
    if not kinds:
        kinds = [particles] if proposes else choose_kinds(model, particles)
        if model.noise_free(settings.params) and kinds[0] in ("gaussian-sum", "rbpf", "enkf"):
            kinds = ["gaussian-sum"]
    if "la-dpf" in kinds:
        settle_blocks(settings, model)
    defaults: dict[str, Any] = {}
    for kind in ("la-dpf", particles, *kinds):
        defaults |= FILTERS[kind].defaults
    defaults["components"] = None if "gaussian-sum" in kinds else default_components(model)
    defaults["candidate_inner"] = sizes.inner or defaults["inner"]
    _fill(sizes, defaults, {"particles": None, "members": None, "radius": None, **defaults})
    if particles == "mpf" and particles not in kinds:
        MultipleFilter(model, sizes, ())  # It completes its settings.
    settings.ordering = _resolve_ordering(settings.ordering, "la-dpf", model)
    return build(kinds, model, sizes, _splits(settings))


def _resolve_recovery(settings: Settings, algorithm: Filter) -> None:
    possible = algorithm.can_widen
    if settings.recovery and not possible:
        raise SettingsError(
            "recovery: mpf has no belief of full states to widen; "
            f"leave `recovery` out, or use {_PARTICLE_KINDS}"
        )
    if settings.recovery is None:
        separate = len(settings.filter.blocks or ()) > 1
        small = separate or len(algorithm.model.states) <= _MOST_STATES_TO_RESCUE
        settings.recovery = possible and (small or not algorithm.has_cloud)
    if settings.adapt is None:
        settings.adapt = settings.recovery


def _resolve_ordering(
    asked: OrderingSettings | None, kind: Kind, model: Model
) -> OrderingSettings | None:
    ordering = asked or OrderingSettings()
    for split in ordering.splits or []:
        for name in split:
            if name not in model.states:
                hint = suggestion(name, model.states)
                raise SettingsError(f"ordering.splits: {name[:128]!r} is not a state{hint}")
        if len(set(split)) < len(split):
            raise SettingsError("ordering.splits: a split names a state twice")

    if not FILTERS[kind].nested:
        if not ordering.model_dump():
            return None
        if kind != "rbpf":
            raise SettingsError(f"ordering: {kind} has no outer states; use la-dpf, dpf or ea-rbpf")
        if (
            ordering.policy not in (None, "fixed")
            or ordering.gamma
            or ordering.eta
            or ordering.reward
        ):
            raise SettingsError(
                "ordering: rbpf can't change its split, so `policy` must be fixed; ea-rbpf can"
            )
        return OrderingSettings(policy="fixed", splits=ordering.splits and ordering.splits[:1])

    # With one state there is nothing to nest, but the groups still work.
    splits = ordering.splits = ordering.splits or derive_splits(model) or [list(model.states)]
    if not all(splits):
        raise SettingsError("ordering.splits: each split needs at least one outer state")
    ordering.policy = ordering.policy or ("exp3" if len(splits) > 1 else "fixed")
    if ordering.policy != "fixed":
        ordering.reward = ordering.reward or "ess"
        ordering.eta = ordering.eta or 0.5
    if ordering.policy == "exp3":
        ordering.gamma = ordering.gamma or 0.05
    return ordering


def _resolve_proposal(tuning: TuningSettings, kind: str, has_cloud: bool, model: Model) -> None:
    if not has_cloud and tuning.proposal == "guided":
        raise SettingsError(
            f"tuning.proposal: {kind} has no guided proposal; use {_PARTICLE_KINDS}"
        )
    if not has_cloud or (model.proposal and tuning.proposal is None):
        tuning.proposal = "prior"
    tuning.proposal = tuning.proposal or "auto"


def _resolve_learning(settings: Settings, kind: str, has_cloud: bool, model: Model) -> None:
    tuning = settings.tuning
    if not tuning.params:
        return
    dynamic, proposing = params_in_use(model)
    for name, (low, high) in tuning.params.items():
        where = f"tuning.params.{name[:128]}"
        if name not in model.params:
            raise SettingsError(f"{where}: not a parameter{suggestion(name, model.params)}")
        if not high - low > 1e-9 * max(abs(low), abs(high), 1e-290):
            raise SettingsError(f"{where}: the bounds must be [low, high], with low below high")
        if name not in dynamic | proposing:
            raise SettingsError(f"{where}: no transition, observation or proposal reads it")
        if name not in dynamic and (not has_cloud or tuning.proposal == "guided"):
            raise SettingsError(f"{where}: only the model's proposal reads it, which is not in use")
        if name not in dynamic and tuning.cost == "likelihood":
            raise SettingsError(f"{where}: a proposal can't change the likelihood; use ess or mse")
    tuning.cost = tuning.cost or ("likelihood" if tuning.params.keys() <= dynamic else "ess")
    if tuning.cost == "ess" and kind in ("kalman", "ukf", "gaussian-sum", "enkf"):
        raise SettingsError(
            f"tuning.cost: {kind} has no particles and no ESS; use likelihood or mse"
        )
