"""Crossing solutions, after Gribel and Vidal's HG-means (2019).

A child takes one of each pair of its parents' matching centres, is mutated, and descends.

Each task first breeds from one search alone, and then for up to six generations from the ten best of all,
fewer as K nears a tree's. They work on up to 64 MiB of rows.
"""

from dataclasses import dataclass

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.solvers.numbering import order_of
from pkm_dask.solvers.search.breathing import BreathingSearch, LocalMinimum

_SURVIVORS = 10
# Solutions whose errors are as close as this count as one.
_SAME = 1e-5
_CHILD_TOL = 5e-5
_BY_NEIGHBOURHOOD, _BY_JUMP = 0.7, 0.85


@dataclass(frozen=True)
class Population:
    members: tuple[LocalMinimum, ...]
    """The best first."""
    work: float = 0.0
    """What it took to find them."""

    def __add__(self, other: "Population") -> "Population":
        kept: list[LocalMinimum] = []
        for member in sorted(self.members + other.members, key=lambda each: each.objective):
            if not kept or member.objective > kept[-1].objective * (1 + _SAME):
                kept.append(member)
        return Population(tuple(kept[:_SURVIVORS]), self.work + other.work)


def _crossed(mother: Array, father: Array, rng: np.random.Generator) -> Array:
    """Mostly, the father gives one neighbourhood: centres that suit each other then stay together."""
    if rng.random() < _BY_NEIGHBOURHOOD:
        distances = np.square(mother - rng.choice(mother)).sum(axis=1)
        is_fathers = distances <= rng.choice(distances)
    else:
        is_fathers = rng.random(len(mother)) < 0.5
    return np.where(is_fathers[:, None], father[order_of(mother, father)], mother)


def breed(search: BreathingSearch, population: Population, budget: float) -> Population:
    rng = search.rng
    while search.work < budget and population.members[0].objective > 0:
        # Each parent is the better of two.
        mother, father = rng.integers(len(population.members), size=(2, 2)).min(axis=1)
        centers = _crossed(population.members[mother].centers, population.members[father].centers, rng)
        if rng.random() < _BY_JUMP:
            centers = search.jump(centers)
        else:
            centers = search.breathe(
                centers,
                int(rng.integers(1, min(len(centers), 4) + 1)),
                int(rng.integers(8)),
                rng.random() < 0.7,
            )
        child = search.repair(centers, _CHILD_TOL)
        if child.objective < population.members[0].objective * (1 - _SAME):
            child = search.polish(child.centers)
        population += Population((child,))
    return population
