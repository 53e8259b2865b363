"""Draws from a posterior, by tempered sequential Monte Carlo.

A population from the prior is weighed by ever higher powers of the likelihood, resampled, and moved
by Metropolis-Hastings steps (Del Moral, Doucet and Jasra 2006, J. R. Stat. Soc. B 68, 411-436).
Ours ends with one chain for each draw, all run until they have forgotten where they began and the
population has stopped drifting. That, and not the weights, gives the effective sample size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from episweep_engine import Array

from .mixture import Mixture

# By trial: the effective share of the population that each rise in the power leaves.
_KEPT = 0.5
# By trial. At each power the population moves until its correlation with the last is this low.
_REMEMBERED, _MOST_MOVES = 0.4, 24
# Judgements, which bound the work: the powers, and the lengths of the last chains' tries.
_MOST_POWERS, _TRIES = 200, (16, 48, 160)
# By trial: the share of the proposals that goes to the optima of a fit.
_FOR_OPTIMA = 0.05
# A judgement: the last chains begin from copies, which count as only this many independent draws.
_FEWEST_ORIGINS = 10
# Judgements. The chains stop once this share of the draws is effective; and have converged if this
# share of a thousand would be.
_ENOUGH, _CONVERGED = 0.85, 0.25
# Standard errors that a correlation or a drift may show by chance, as the largest of several.
_CHANCE = 3.0

Target = Callable[[Array], tuple[Array, Array]]
"""From points to the logs of the prior's density and of the likelihood; -inf where impossible."""
Optima = Callable[[float], Mixture]
"""The normal approximations at a fit's optima, for a power of the likelihood."""


class Sampled(NamedTuple):
    points: Array
    likelihood: Array
    memory: Array
    """For each coordinate, the correlation that may be left between a chain's start and its end."""

    def effective(self, count: int) -> Array:
        """For each coordinate, the effective size of this many of the draws."""
        return count / (1 + count * self.memory**2 / _FEWEST_ORIGINS)

    @property
    def converged(self) -> bool:
        return bool(self.effective(1000).min() >= 1000 * _CONVERGED)


@dataclass(frozen=True)
class _Population:
    points: Array
    prior: Array
    likelihood: Array

    def __getitem__(self, rows: Array) -> "_Population":
        return _Population(self.points[rows], self.prior[rows], self.likelihood[rows])

    def scores(self) -> Array:
        """By point: the rank in each coordinate and in the likelihood, then how far each is from
        the middle. Ranks see a small mode as well as a large one."""
        ranks = rankdata(np.c_[self.points, self.likelihood], axis=0) / len(self.points) - 0.5
        scores = np.hstack([ranks, np.abs(ranks)])
        return (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-300)


class Sampler:
    def __init__(self, target: Target, optima: Optima, random: np.random.Generator) -> None:
        self._target, self._optima, self._random = target, optima, random

    def __call__(self, from_prior: Array, size: int, count: int) -> Sampled | None:
        """`count` draws or more, by a population of `size`; None if the prior's are impossible."""
        population = _Population(from_prior, *self._target(from_prior))
        population = population[np.isfinite(population.prior + population.likelihood)]
        if len(population.points) < size // 16:
            return None
        mixture, power = Mixture.around(population.points, self._random), 0.0
        for _ in range(_MOST_POWERS):
            rise = _rise(population.likelihood, 1 - power)
            weights = np.exp(rise * (population.likelihood - population.likelihood.max()))
            power = 1.0 if rise == 1 - power else power + rise
            mixture = mixture.fitted(population.points, weights, self._random)
            population = self._resampled(population, weights, size)
            population = self._mixed(population, mixture, power)
            if power == 1:
                return self._finished(population, mixture, max(count, size))
        population = self._resampled(population, np.ones(size), count)
        return Sampled(population.points, population.likelihood, np.ones(1))

    def _resampled(self, population: _Population, weights: Array, count: int) -> _Population:
        """Systematically, and then shuffled."""
        marks = (self._random.random() + np.arange(count)) / count * weights.sum()
        rows = np.searchsorted(weights.cumsum()[:-1], marks)
        return population[self._random.permutation(rows)]

    def _moved(self, now: _Population, guide: Mixture, power: float) -> _Population:
        points, density = guide.proposed(now.points, self._random)
        prior, likelihood = self._target(points)
        gain = prior - now.prior + power * (likelihood - now.likelihood)
        gain += density - guide.log_density(points)
        moves = np.log(self._random.random(len(gain))) < gain
        return _Population(
            np.where(moves[:, None], points, now.points),
            np.where(moves, prior, now.prior),
            np.where(moves, likelihood, now.likelihood),
        )

    def _mixed(self, population: _Population, mixture: Mixture, power: float) -> _Population:
        guide, before = mixture.joined(self._optima(power), _FOR_OPTIMA), population.scores()
        for _ in range(_MOST_MOVES):
            population = self._moved(population, guide, power)
            if (before * population.scores()).mean(axis=0).max() < _REMEMBERED:
                break
        return population

    def _finished(self, population: _Population, mixture: Mixture, count: int) -> Sampled:
        size = len(population.points)
        mixture = mixture.fitted(population.points, np.ones(size), self._random)
        population = self._resampled(population, np.ones(size), count)
        for moves in _TRIES:
            guide = mixture.joined(self._optima(1.0), _FOR_OPTIMA)
            history, before, remembered = [population], population.scores(), [np.ones(1)]
            for done in range(1, moves + 1):
                population = self._moved(population, guide, 1.0)
                history.append(population if done <= moves // 2 else history[-1])
                remembered.append(np.abs((before * population.scores()).mean(axis=0)))
                # A correlation too small to measure is the square of that halfway.
                memory = np.maximum(
                    remembered[done // 2] ** 2, remembered[-1] - _CHANCE / np.sqrt(count)
                )
                memory = np.maximum(memory, _drift(history[done // 2], population)).reshape(2, -1)
                found = Sampled(population.points, population.likelihood, memory.max(axis=0))
                if found.effective(count).min() >= _ENOUGH * count:
                    return found
            mixture = mixture.fitted(population.points[: 4 * size], np.ones(1), self._random)
        return found


def _rise(likelihood: Array, most: float) -> float:
    """The rise in the power that leaves `_KEPT` of the population effective."""
    gaps = likelihood - likelihood.max()

    def is_gentle(rise: float) -> bool:
        weights = np.exp(rise * gaps)
        return bool(weights.sum() ** 2 >= _KEPT * len(gaps) * (weights @ weights))

    if is_gentle(most):
        return most
    low, high = min(most, 0.1 / -gaps.min()), most
    while high > 1.02 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if is_gentle(middle) else (low, middle)
    return float(low)


def _drift(earlier: _Population, later: _Population) -> Array:
    """By score, how far its mean has moved beyond chance, in standard deviations."""
    pairs = zip(vars(earlier).values(), vars(later).values(), strict=True)
    first, last = np.split(_Population(*map(np.concatenate, pairs)).scores(), 2)
    change = last - first
    noise = change.std(axis=0) / np.sqrt(len(change))
    return np.maximum(np.abs(change.mean(axis=0)) - _CHANCE * noise, 0)
