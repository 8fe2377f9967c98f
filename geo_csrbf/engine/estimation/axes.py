"""The scales of two axes that are in different units, and the dip of any layers.

The engine's radius and windows assume comparable axes, so one search cannot go far from the plane
that it starts in. The plane is therefore rescaled, and sampled again, until it settles.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.anisotropy import stretch_of
from geo_csrbf.core.estimation.likelihood import overstatement, without_blunders
from geo_csrbf.core.estimation.newton import Iterate, NewtonTerms
from geo_csrbf.core.estimation.parameters import Slots, logs_of_process
from geo_csrbf.core.estimation.window_likelihood import WindowLikelihood
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.engine.estimation.many_levels import plan_levels
from geo_csrbf.engine.estimation.windows import Residuals

_NEIGHBOURS = 9
"""On a square lattice, a point and its nearest neighbours make a square of this many."""
_NEIGHBOURHOODS = 32
"""This many of those show whether most points lie in rows."""
_IN_ROWS = 0.1
"""Points lie in rows along one axis if the other has under this share of a neighbourhood's
variance. Scattered points have a half."""
_SQUEEZE = np.exp(1)
"""Rows are brought this many times closer at each step."""
_MAX_SQUEEZES = 6
"""This many steps come near to the thinnest plane that is allowed."""
_MAX_ROUNDS = 10
"""A round changes the ratio by up to 8, so this many can go from any plane to any other."""
_THINNEST = 2e-3
"""The plane is kept this wide beside its length, or the trend would take it for a line. The whole
width of a section then counts as a 500th of its depth, so that its layers are all but uniform."""
_SETTLED = 1.15
"""The plane has settled if a round stretches it by less than this, which changes no map visibly."""
_NEAR = 2.5
"""Smaller stretches than this may be due to the sample of windows, so the rounds are averaged."""
_ROUNDS_AVERAGED = 4
"""This many halve the error of that sample. On real sections one round is off by about 30%."""
_DIP_EVIDENCE = 10.0
"""A dip needs this much evidence, as χ² with one degree of freedom. Level layers have more in two
surveys in a thousand, and a false dip would show as streaks between the casts."""
_CUT_SHORT = 7.9
"""A search that ends with this ratio of its stretch has met the limit of one round."""
_USUAL_OVERSTATEMENT = 3.0
"""The windows are then taken to overstate their evidence this many times, as sound ones may."""
_VARIOGRAM_SITES, _VARIOGRAM_CELL = 1_200, 1 / 40
"""The variogram takes so many means of cells of this side, in standard deviations of the places.
That resolves some fifty layers in eight casts, and takes a twentieth of a second."""
_LAGS = 0.2, 1.0
"""Its pairs are so many RMS radii of those sites apart, which joins casts to their neighbours."""
_DIRECTIONS = 90
"""Between casts, a bin of 2° spans about one of those cells."""
_PRIOR_PAIRS = 30
"""With this many pairs, the mean square of a direction is known to about a quarter."""
_GUESSED_RATIO = 4.0
"""A search for the dip starts from this stretch, which is half of what one round can reach."""
_MOSTLY_NOISE = np.log(20)
"""A model is mostly noise if the log of that variance is this far above any level's."""
_DIGITS = 4
"""Estimates are rounded to this many digits, so that rounding errors, which depend on the units of
the axes, do not build up from round to round."""


class Shape(NamedTuple):
    """The squared distance between two places is (Δx / ratio)² + (Δy − dip Δx)²."""

    ratio: float = 1.0
    dip: float = 0.0

    @property
    def matrix(self) -> Array:
        """It maps (x, y) to a plane in which that distance is the usual one."""
        return np.array([[1 / self.ratio, 0.0], [-self.dip, 1.0]])

    def stretched(self, stretch: Array) -> Shape:
        """The shape whose plane is this one's after a stretch, but for a rotation and a scale."""
        along_x, along_y = (stretch @ self.matrix).T
        dip = -(along_x @ along_y) / (along_y @ along_y)
        ratio = np.linalg.norm(along_y) / np.linalg.norm(along_x + dip * along_y)
        return Shape(*(float(f"{figure:.{_DIGITS}g}") + 0.0 for figure in (ratio, dip)))


Sampler = Callable[[Shape], Sequence[Residuals]]
"""Gives the points of some slices in the plane of a shape, or none if they show nothing."""


class _LevelSearch(Iterate):
    """A search that stretches the plane only along its axes."""

    def newton_terms(self, too_flat: Array | None = None) -> NewtonTerms:
        terms = super().newton_terms(too_flat)
        terms.gradients[:, -1] = terms.information[-1] = terms.information[:, -1] = 0.0
        return terms


def estimate_shape(sampler: Sampler, settings: Settings, fit_dip: bool = True) -> Shape:
    """The most likely shape. The points should have a like spread along x and y to begin with."""
    if not sampler(Shape()):
        return Shape()
    search = partial(_search, sampler, settings)
    level = _settled(_evenly_sampled(sampler), lambda shape: search(shape).maximised())
    if not fit_dip:
        return level
    without_dip = search(level).maximised()
    along_layers = level.matrix @ _most_alike_direction(sampler(Shape())[0])
    guess = stretch_of(np.degrees(np.arctan2(*along_layers)), _GUESSED_RATIO)
    starts = _free(without_dip), _free(without_dip).evaluated(stretch=guess)
    with_dip = min(map(Iterate.maximised, starts), key=lambda own: own.newton_terms().objective)
    best = with_dip.newton_terms()
    evidence = 2 * (without_dip.newton_terms().objective - best.objective)
    if not with_dip.windows:
        return level
    # Short of the maximum all the windows pull one way, which would pass for their disagreement.
    is_cut_short = np.linalg.cond(with_dip.stretch) > _CUT_SHORT
    doubt = _USUAL_OVERSTATEMENT if is_cut_short else overstatement(with_dip, best)
    if not evidence > _DIP_EVIDENCE * doubt:
        return level
    return _settled(level.stretched(with_dip.stretch), lambda own: _free(search(own)).maximised())


def evidence_for(shape: Shape, other: Shape, sampler: Sampler, settings: Settings) -> float:
    """Twice the log of the ratio of the likelihoods of two shapes.

    The points must be few enough for one window, which is then the same in both planes.
    """
    own, others = (
        _search(sampler, settings, one).evaluated(fit_anisotropy=False) for one in (shape, other)
    )
    # A sample may be too sparse to show any pattern. The likelihood then has a second maximum, at
    # which nearly all is noise, and which the usual start can miss.
    logs = np.append(others.logs[:-1], others.logs.max() + _MOSTLY_NOISE)
    noisy = others.evaluated(logs=logs).rescaled().maximised()
    least = min(fit.newton_terms().objective for fit in (others, noisy))
    return 2 * (least - own.newton_terms().objective)


def _evenly_sampled(sampler: Sampler) -> Shape:
    """The shape in whose plane casts or boreholes are about as close as the points along them.

    The search must start there. From a plane in which the casts are too far apart to be correlated,
    the likelihood has no slope to follow, but a plane in which they are too close always has one.
    """
    shape, direction = Shape(), 0
    for _ in range(_MAX_SQUEEZES):
        windows = sampler(shape)[0].windows(_NEIGHBOURS, _NEIGHBOURHOODS)
        variances = np.array([window.sites.xy.var(axis=0) for window in windows])
        share_of_x = np.median(variances[:, 0] / (variances.sum(axis=1) + 1e-300))
        step = int(share_of_x < _IN_ROWS) - int(share_of_x > 1 - _IN_ROWS)
        if step in (0, -direction):
            break
        shape, direction = Shape(shape.ratio * _SQUEEZE**step), step
    return shape


def _most_alike_direction(residuals: Residuals) -> Array:
    """The unit vector along which distant points differ least, by a directional variogram.

    Thin layers that dip match from one cast to the next only at the right slope, so the likelihood
    has a narrow peak there, which a search from level layers would not find.
    """
    sites = residuals.windows(_VARIOGRAM_SITES, 1, _VARIOGRAM_CELL)[0].sites
    first, second = np.triu_indices(len(sites), 1)
    places, values = sites.xy @ [1, 1j], sites.values[:, 0]
    offsets = places[first] - places[second]
    lags = np.abs(offsets) / (places.std() or 1.0)
    is_used = (lags > _LAGS[0]) & (lags < _LAGS[1])
    # The bins are centred on the axes, so that rounding never decides where a row of points falls.
    bins = np.rint(np.angle(offsets[is_used]) / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    squares = np.square(values[first] - values[second])[is_used]
    totals, counts = (np.bincount(bins, weights, _DIRECTIONS) for weights in (squares, None))
    # A direction with few pairs is drawn toward the mean of all.
    means = (totals + _PRIOR_PAIRS * values.var() * 2) / (counts + _PRIOR_PAIRS)
    angle = np.pi * means.argmin() / _DIRECTIONS
    return np.array([np.cos(angle), np.sin(angle)])


def _settled(shape: Shape, maximised: Callable[[Shape], Iterate]) -> Shape:
    n_near = 0
    for _ in range(_MAX_ROUNDS):
        lengths, axes = np.linalg.eigh(maximised(shape).stretch)
        change = lengths[1] / lengths[0]
        n_near = n_near + 1 if change < _NEAR else 0
        # Shortening the k-th of those steps to 1 / k keeps the shape at the mean of their results.
        shape = shape.stretched((axes * lengths ** (1 / max(n_near, 1))) @ axes.T)
        axes, (long, short), _ = np.linalg.svd(shape.matrix)
        if short < _THINNEST * long:
            return shape.stretched((axes * [1, _THINNEST * long / short]) @ axes.T)
        if change < _SETTLED or n_near == _ROUNDS_AVERAGED:
            break
    return shape


def _search(sampler: Sampler, settings: Settings, shape: Shape) -> Iterate:
    """The best isotropic model in the plane of a shape, as the start of a search for a stretch."""
    variables = sampler(shape)
    windows = [window for own in variables for window in own.windows_at_every_scale()]
    # How the surface is to be smoothed or solved has no bearing on the units of its axes.
    plain = Settings(anisotropy=None, kernel=settings.kernel, covariate_effect="linear")
    plan = plan_levels(variables[0], windows, plain)
    process = replace(plan.process, smoothing=plan.white_noise)
    assert plan.variance is not None
    logs = logs_of_process(process)
    logs[Slots.of(process).variances] += np.log(plan.variance)
    likelihoods = (
        WindowLikelihood(window, process)
        for window in map(Window.without_straddling, windows)
        if len(window.sites)
    )
    usable = [own for own in likelihoods if own.residual_df > 0]
    # With one variance the roughest windows count most, as they do in the error of the map. Deep,
    # quiet water would otherwise outvote the thermocline.
    fit = _LevelSearch(
        map, process, usable, logs, np.eye(2), fit_anisotropy=True, share_variance=True
    ).evaluated()
    screened = without_blunders(fit) if usable else None
    return screened.evaluated() if screened else fit


def _free(search: Iterate) -> Iterate:
    """The same search, free to stretch the plane in any direction."""
    return Iterate(**vars(search))
