"""Draws of a process and of its noise, as functions of the place, a key and the draw's number."""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import DAMPING, Places, Term
from geo_csrbf.core.features import TIME
from geo_csrbf.core.keys import cell_keys, keys_with_features
from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.random_field import RandomField, key_of, white_noise

_RATE_DF = 8
"""The damping of a level is the mean of Gaussians whose rate is χ² with this many degrees of
freedom: twice the power in its formula."""
_NARROWEST = 0.05
"""A level whose radius is below this share of the spacing stands for the effects of stations."""

_SAME_PLACE = 1e-7 / np.pi
"""Sites within this many radii share their noise, so that rounding cannot change it."""


def draw_terms(
    terms: Sequence[Term], places: Places, spacing: float, key: int, draws: range
) -> Array:
    """(places, draws) of the sum of ``terms``.

    ``spacing`` is that of the points, whose errors the finest detail must still show.
    """
    keys = [term_key(key, number) for number in range(len(terms))]
    each = [
        _draw_term(term, places, spacing, own, draws) for term, own in zip(terms, keys, strict=True)
    ]
    return sum(each[1:], each[0])


def term_key(key: int, number: int) -> int:
    """With this key, one term alone is drawn as it is at that position in a sum."""
    return key_of(key, number) if number else key


def draw_noise(sites: Places, radius: float, key: int, draws: range) -> Array:
    """(sites, draws) of unit variance, independent from site to site.

    ``radius`` sets how close two sites must be to count as one.
    """
    step = _SAME_PLACE * radius
    # Labels and times tell the sites of one place apart. Solves may differ in other coordinates.
    steps = {TIME: 0.0} if TIME in sites.features else dict.fromkeys(sites.features, step)
    labels = keys_with_features(cell_keys(sites.xy, step), sites.features, steps)
    return white_noise(labels, key, draws)


def draw_normal(covariance: Array, key: int, draws: range) -> Array:
    """(variables, draws) with this covariance matrix."""
    # The symmetric root, unlike a triangular one, survives a variance of zero.
    sizes = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    variances, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = (vectors * np.sqrt(np.maximum(variances, 0))) @ vectors.T
    return sizes[:, None] * (root @ white_noise(np.arange(len(sizes)), key, draws))


def _draw_term(term: Term, places: Places, spacing: float, key: int, draws: range) -> Array:
    # The term alone decides how it is drawn, so that sites and targets see the same field.
    if not term.features:
        assert not places.amplitudes, "Only terms with features are drawn at cell means."
        return RandomField.of(term.levels, spacing, key).at(places.xy, draws)
    out = np.zeros((len(places.xy), len(draws)))
    groups = term.groups(places.features, len(places.xy))
    for group in np.unique(groups[term.applies_to(places.features, len(out))]).tolist():
        rows = np.flatnonzero(groups == group)
        out[rows] = _draw_group(term, places.take(rows), spacing, key_of(key, group), draws)
    return out


def _draw_group(term: Term, places: Places, spacing: float, key: int, draws: range) -> Array:
    """A term among places whose labels are all equal."""
    linear = term.linear_terms(places.features, len(places.xy))
    out = linear @ white_noise(np.arange(linear.shape[1]), key_of(key, "slopes"), draws)
    for number, weight in enumerate(term.levels.weights):
        radius = term.levels.radii[number]
        values = _draw_level(term, number, places, spacing, key_of(key, radius), draws)
        out += np.sqrt(weight) * np.reshape(places.amplitudes.get(radius, 1.0), (-1, 1)) * values
    return out


def _draw_level(
    term: Term, number: int, places: Places, spacing: float, key: int, draws: range
) -> Array:
    """One level of a term, with a weight of one.

    A level that is damped is two planar fields, mixed by a wave in the coordinates and in time.
    Each draw picks the wave's frequency from the spectrum of the damping.
    """
    radius, xy = term.levels.radii[number], places.xy
    if np.isinf(radius):
        return white_noise(np.zeros(1, int), key, draws)
    # With a weight of one, levels of the same radius share the lattices that were fitted.
    level = Covariance(term.levels.kernel, (radius,))
    spacing = spacing if radius > _NARROWEST * spacing else radius
    coordinates = term.scaled_coordinates(places.features, len(xy))
    if not (coordinates.size or term.durations):
        return RandomField.of(level, spacing, key).at(xy, draws)
    normal = white_noise(np.arange(_RATE_DF + coordinates.shape[1]), key_of(key, "wave"), draws)
    mixing = np.square(normal[:_RATE_DF]).sum(axis=0)
    phases = coordinates @ (normal[_RATE_DF:] * np.sqrt(DAMPING * mixing / (4 * radius**2)))
    if term.durations:
        rates, (a, b) = (
            mixing * term.time_rates[number],
            white_noise(np.arange(2), key_of(key, TIME), draws),
        )
        # The spectrum of a Gaussian is normal, and that of an exponential is Cauchy's.
        frequencies = a * np.sqrt(rates) if term.time_power == 2 else a / b * rates / 2
        phases += np.outer(places.features[TIME], frequencies)
    first, second = (RandomField.of(level, spacing, key_of(key, k)).at(xy, draws) for k in (0, 1))
    return np.cos(phases) * first + np.sin(phases) * second
