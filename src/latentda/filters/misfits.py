"""The part of a Kalman analysis that works in observation space, from H(x) to each round's whitened innovations.

Between the two, any extra members are weighted, the errors' bias is removed, the innovation map is applied, and
outliers lose weight. The result, called a misfit here, is all that the `Update` step needs of the observations' values.

The misfits also determine how the members are recombined, whatever those hold. So `Weights` keeps them. With those,
`apply_weights` updates the members' past states for the smoother, and `analyse_scalars` a model's parameters.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from latentda.filters.cross_validation import CrossValidation
from latentda.filters.ensemble import Analysis, Ensemble, InMemory, Weights
from latentda.filters.hybrid import HybridWeight
from latentda.filters.kalman_settings import KalmanSettings
from latentda.filters.localisation import Localisation
from latentda.filters.steps import Decode, Encode, Finish, Update
from latentda.observations.error_models.base import (
    AnalysisContext,
    Blend,
    FittedInnovationMap,
    Gaussians,
    WhitenedInnovations,
)
from latentda.observations.error_models.stated import ErrorModel
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.arrays import member_moments, spaced_indices
from latentda.state.description import State
from latentda.state.enforcing import constrain
from latentda.state.memory import Memory
from latentda.state.places import distances, gaspari_cohn, wrap
from latentda.verification.innovations import innovation_statistics

__all__ = ["Misfits", "analyse_scalars", "apply_weights", "as_gaussians", "weigh_extra"]

_MOST_SITES = 64
# Scalar parameters take the state's half-width times the largest of these factors at which the observations around one
# site use at most this share of the members' degrees of freedom. Parameters that learn far faster than the state would
# overshoot, as the error that stays in the state is attributed to them again at the next analysis.
_WIDER = (2 ** (np.arange(1, 5) / 2)).tolist()
_SHARE_OF_FREEDOM = 1 / 3
_ROWS_FOR_WIDTH = 2000


def as_gaussians(
    filter: KalmanSettings, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
) -> Gaussians:
    """Return innovations as independent Gaussian observations, under the filter's present model of the errors.

    The model uses what the memory holds, and learns nothing from this call.

    Args:
        innovations: y − H(x), shape (replicate, member, p).
    """
    model = filter.innovation_map
    if not (model and model.takes_mean):
        innovations = innovations - observation.error.mean
    if not isinstance(model, ErrorModel):
        return Gaussians.stated(innovations, observation.error)
    context = AnalysisContext(streams, memory, filter.localisation is not None, learns=False)
    gaussians = model.begin(innovations, observation, context).gaussians
    assert gaussians is not None
    return gaussians


def weigh_extra(
    filter: KalmanSettings, innovations: NDArray, observation: ObservationSet, streams: Streams, memory: Memory
) -> tuple[Memory, Blend]:
    """Update the weight β of the extra anomalies from the innovations, unless the filter needs none learnt.

    Args:
        innovations: y − H(x) of the members followed by the extra members, shape (replicate, M + K, p).

    Returns:
        The memory with the updated estimate, and the weights of both kinds of member in this analysis.
    """
    assert filter.extra is not None
    members = innovations.shape[1] - filter.extra.size
    weight = HybridWeight.of(memory, len(innovations))
    if filter.extra.learns:
        # Take the extra members alone, at the weight learnt so far, as a model of the errors depends on the spread.
        alone = Blend(members, 0.0, np.exp(weight.log_factor))
        gaussians = as_gaussians(filter, alone.blended(innovations), observation, streams, memory)
        mean, spread = member_moments(gaussians.whitened())
        weight = weight.updated(mean, spread / alone.weight[:, None])
        memory = replace(memory, weight=np.stack(weight, 1))
    return memory, filter.extra.blend(members, weight)


def _encode_stored(encode: Encode) -> InMemory | None:
    """Return any H(x) that was computed elsewhere as latents, which the rounds update like a state with no map."""
    observation = encode.observation
    if observation.stored is None or observation.stored.is_fixed:
        return None
    state = observation.stored.as_state(observation.state)
    step = Encode(
        replace(encode.filter, state_map=None, finetune=None, rotate=False),
        replace(observation, state=state, levels=observation.known_levels()),
        encode.streams,
        encode.inflation and encode.inflation.moved_to(observation.state, state.positions),
    )
    return step(InMemory(state, observation.stored.members))


class Misfits:
    """The whitened innovations of one analysis, round by round, with what the first round shows of the errors.

    `ETKF.analyse` calls `whiten` once for each round, and then `conclude`.

    Args:
        encode: The step that begins the analysis, with its filter, observations and streams.
        prior: The forecast, with any extra members.
        memory: The filter's memory, as `tune` left it.
        outlier_weights: The factor on each observation's precision, shape (replicate, p).
        vae: The state map's VAE, from whose weights the second VAE of a double filter may start.
    """

    def __init__(
        self, encode: Encode, prior: Ensemble, memory: Memory, outlier_weights: NDArray | None, vae: object
    ) -> None:
        self._encode = encode
        self._filter = encode.filter
        self._observation = encode.observation
        self._prior = prior
        self._memory = memory
        self._weights = outlier_weights if outlier_weights is not None and outlier_weights.min() < 1 else None
        self._vae = vae
        self._stored = _encode_stored(encode)
        self._blend: Blend | None = None
        self._rounds: list[WhitenedInnovations] = []
        self._diagnostics: dict[str, NDArray] = {}

    def _begin(self, innovations: NDArray) -> WhitenedInnovations:
        """Fit the innovation map to the first round's innovations, and return them whitened."""
        filter, observation = self._filter, self._observation
        stated = Gaussians.stated(innovations, observation.error)
        judge = CrossValidation(stated, observation, filter.localisation, filter.extra, self._prior.shape[1])
        if filter.innovation_map is None:
            self._mapped = FittedInnovationMap(
                lambda now: WhitenedInnovations(observation.error.whiten(now), None, {}), self._memory
            )
            misfit = WhitenedInnovations(stated.innovations, None, {})
        else:
            is_local = filter.localisation is not None
            context = AnalysisContext(self._encode.streams, self._memory, is_local, self._vae, True, judge.leaving_out)
            self._mapped = filter.innovation_map.begin(innovations, observation, context)
            misfit = self._mapped.misfit(innovations)
        gaussians = self._mapped.gaussians or stated
        if self._weights is not None:
            gaussians = gaussians._replace(precision=gaussians.precision * self._weights)
        self._judge = replace(judge, gaussians=gaussians)
        return misfit

    def _shares_solves(self) -> bool:
        """Tell whether the update's local solves are also those that the leave-one-out residuals need."""
        filter = self._filter
        is_flat = filter.localisation is not None and filter.localisation.is_one_solve
        has_gaussians = filter.innovation_map is None or isinstance(filter.innovation_map, ErrorModel)
        return is_flat and has_gaussians and filter.iterations == self._observation.share == 1

    @property
    def judged(self) -> ObservationSet | None:
        """The observations, if the update is to compute their leave-one-out residuals as it solves; or else None."""
        is_judged = self._prior.is_judged and self._shares_solves() and self._judge.gaussians.precision.all()
        return self._observation if is_judged else None

    def whiten(self, predicted: NDArray) -> WhitenedInnovations:
        """Return the next round's R^(−1/2) (y − H(x)), from the operator's values (replicate, M + K, p)."""
        filter, observation = self._filter, self._observation
        stored = self._stored.map(Decode()).members if self._stored else None
        innovations = observation.innovations_of(predicted, stored)
        if self._blend:
            innovations = self._blend.blended(innovations)
        elif filter.extra:
            streams = self._encode.streams
            self._memory, self._blend = weigh_extra(filter, innovations, observation, streams, self._memory)
            innovations = self._blend.blended(innovations)
            self._diagnostics |= innovation_statistics(innovations, observation.error)
            self._diagnostics["extra_weight"] = self._blend.weight
        model = filter.innovation_map
        if filter.debias and not (model and (model.removes_bias or model.takes_mean)):
            innovations = innovations - observation.error.mean
        misfit = (self._mapped.misfit(innovations) if self._rounds else self._begin(innovations))._replace(
            blend=self._blend
        )
        if self._weights is not None:
            misfit = misfit._replace(innovations=misfit.innovations * np.sqrt(self._weights)[:, None])
        self._rounds.append(misfit)
        self._stored = self._stored and self._stored.map(Update(misfit))
        for name, flags in misfit.diagnostics.items():
            self._diagnostics[name] = np.maximum(flags, self._diagnostics.get(name, flags))
        return misfit._replace(judged=np.ones(observation.count, bool) if self.judged else None)

    def weights(self, rotated: tuple[NDArray, NDArray] | None = None) -> Weights:
        """Return the transform of the rounds so far and of any rotation, in a form that other ensembles can take."""
        return Weights(self._observation, self._filter.localisation, self._rounds, rotated)

    def conclude(self, analysis: Analysis) -> Analysis:
        """Return the analysis with its cross-validation, its weights, its diagnostics and the updated memory added."""
        judge, memory = self._judge, self._mapped.memory
        if analysis.left_out is not None:
            judge = replace(judge, known=analysis.left_out.unwhitened(judge.gaussians.precision))
        if inflation := self._encode.inflation:
            memory = inflation.remembered(memory, analysis.variance_ratio)
        stored = self._stored.collect(Finish()).ensemble.whole().members if self._stored else None
        return replace(
            analysis,
            ensemble=replace(analysis.ensemble, blend=self._blend, stored=stored),
            diagnostics=analysis.diagnostics | self._diagnostics,
            memory=memory,
            judge=judge,
            weights=self.weights(analysis.rotated),
        )


def apply_weights(weights: Weights, filter: KalmanSettings, prior: Ensemble, streams: Streams) -> Analysis:
    """Return the analysis that the transform of one analysis makes of another ensemble, with no inflation.

    Args:
        weights: That transform.
        filter: The filter whose state map and constraints are used.
        prior: An ensemble of the same members in the same order, such as their states at an earlier time.
        streams: The random streams, from which a state map may sample.
    """
    observation = replace(weights.observation, state=prior.state, levels=weights.observation.known_levels())
    filter = replace(filter.without_inflation(), localisation=weights.localisation).with_taper(prior, observation)
    latents = prior.map(Encode(filter, observation, streams))
    for misfit in weights.misfits:
        latents = latents.map(Update(misfit))
    analysis = latents.collect(Finish())
    rules = filter.constrained_state(prior.state)
    if (rotation := weights.rotation) is not None:
        posterior = analysis.ensemble.whole()
        analysis = replace(analysis, ensemble=posterior.holding(constrain(rotation @ posterior.members, rules)))
    return prior.complete(analysis, rules)


def _widen_for_scalars(weights: Weights, sites: NDArray) -> float:
    """Return the factor on the half-width that gives the sites as many observations as the members can fit.

    An observation whose H(x) has the whitened variance s² takes s² / (1 + s²) of the members' M − 1 degrees of
    freedom.

    Args:
        weights: One replicate's transform.
        sites: The positions at which the scalars are analysed, shape (site, dimension).
    """
    observation, innovations = weights.observation, weights.misfits[0].innovations[0]
    assert weights.localisation is not None and observation.positions is not None
    periods = observation.state.periods
    rows = spaced_indices(observation.count, _ROWS_FOR_WIDTH)
    variances = innovations[:, rows].var(0, ddof=1)
    freedom = variances / (1 + variances) * observation.count / len(rows)
    apart = distances(wrap(sites, periods), wrap(observation.positions[rows], periods), periods)
    ratios = np.nan_to_num(apart) / weights.localisation.widths(observation)[rows]
    allowed = _SHARE_OF_FREEDOM * (len(innovations) - 1)
    fitting = [factor for factor in _WIDER if (gaspari_cohn(ratios / factor) @ freedom).mean() <= allowed]
    return 1.0 if observation.state.independent else max(fitting, default=1.0)


def _analyse_vector(
    weights: Weights, filter: KalmanSettings, state: State, values: NDArray, streams: Streams
) -> NDArray:
    """Return the analysis of plain numbers (replicate, member, entry), with no state map."""
    extra = values.mean(1, keepdims=True).repeat(weights.misfits[0].innovations.shape[1] - values.shape[1], 1)
    prior = InMemory(state, values, extra if extra.size else None)
    return (
        apply_weights(weights, replace(filter, state_map=None, finetune=None), prior, streams).ensemble.whole().members
    )


def analyse_scalars(weights: Weights, filter: KalmanSettings, scalars: NDArray, streams: Streams) -> NDArray:
    """Return the analysis of scalars that affect the whole state, such as a model's parameters.

    In a local filter it is the mean of their analyses at up to 64 of the observations' positions
    (Aksoy et al. 2006). Taking all observations at once could leave a small ensemble no spread, even if the scalars
    have nothing to do with them. The state's half-width may give each position too few observations, so it is
    widened as far as the number of members allows.

    Args:
        weights: The transform of the state's analysis.
        filter: The filter of the analysis. Its state map is not used.
        scalars: Each member's values, shape (replicate, member, n). The result has the same shape.
        streams: The random streams, one for each replicate.
    """
    _, members, count = scalars.shape
    if weights.localisation is None:
        return _analyse_vector(weights, filter, State.vector(count), scalars, streams)
    assert weights.observation.positions is not None
    sites = weights.observation.positions[spaced_indices(weights.observation.count, _MOST_SITES)]
    domain = weights.observation.state
    state = State.vector(len(sites) * count, sites.repeat(count, 0), domain.periods)
    state = replace(state, whole_frame=domain.frame)
    analyses = []
    for index, own in enumerate(scalars):
        local = weights.take_replicate(index)
        factor = _widen_for_scalars(local, sites)
        observation = replace(local.observation, half_widths=factor * weights.localisation.widths(weights.observation))
        localisation = Localisation(factor * weights.localisation.width(domain), vertical=None)
        local = replace(local, observation=observation, localisation=localisation)
        at_sites = np.tile(own[None], len(sites))
        at_sites = _analyse_vector(local, filter, state, at_sites, streams.take(np.array([index])))
        analyses.append(at_sites.reshape(members, len(sites), count).mean(1))
    return np.stack(analyses)
