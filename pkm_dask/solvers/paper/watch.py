"""Deferred updates: the paper's iterations on a few watched rows, while the others wait.

Write a row as z = ((x - mean) / spread, 1). In those units a centre u has the coefficients a = (2 u, -|u|^2),
and the row's direction is Q (a . z), where Q is its block of eq. 29. While Q stays the same:

- The row can be brought up to date from the sum of step x a, so it may wait until near a breakpoint.
- The sums of P change at the rate M a, where M is the sum over the rows of w Q (x) z z'.

At a vertex, a row's multipliers are differences of a . z, so it may wait until one could be the lowest.

Weights are shares of the whole mass. "Totals" are (K, D + 1): the sum of w p z.
"""

from dataclasses import dataclass, fields

import numpy as np

from pkm_dask.core.arrays import Array
from pkm_dask.core.moments import Moments
from pkm_dask.core.summary import Additive
from pkm_dask.kernels.soft.active_set import TIE
from pkm_dask.kernels.soft.sums import normalise

# Past these, the rounding of M and of a product would show.
LEAST_MASS, _LONGEST_MOVE, _LEAST_MULTIPLIER = 1e-9, 1e9, 1e-9
_PENDING_UPDATES = 64


def extended(X: Array, moments: Moments) -> Array:
    Z = np.empty((len(X), X.shape[1] + 1))
    normalise(X, np.array(moments.mean), 1 / moments.spread, Z)
    Z[:, -1] = 1
    return Z


def coefficients_of(totals: Array, filled: Array) -> Array:
    """Less their mean by mass, which Q would remove. An empty cluster has none."""
    coefficients = totals / np.where(filled, totals[:, -1], np.inf)[:, None]
    coefficients[:, -1] = -np.einsum("jf,jf->j", coefficients[:, :-1], coefficients[:, :-1])
    coefficients[:, :-1] *= 2
    return (coefficients - totals[:, -1] @ coefficients) * filled[:, None]


@dataclass(frozen=True)
class Promise:
    """The rows wait on the promise that the coefficients stay near these."""

    coefficients: Array
    slack: float
    leeways: Array
    """Each cluster's multiple of the slack. A light cluster's centre moves further."""

    @classmethod
    def of(cls, totals: Array, slack: float) -> "Promise":
        masses = totals[:, -1]
        return cls(coefficients_of(totals, masses > LEAST_MASS), slack, 1 / np.maximum(masses, LEAST_MASS))

    def slack_for(self, difference: Array) -> float:
        return float((_lengths(difference) / self.leeways).max())


def _lengths(Z: Array) -> Array:
    return np.sqrt(np.einsum("if,if->i", Z, Z))


def _projected(values: Array, free: Array, n_free: Array) -> Array:
    """Eq. 30. Each column is a row of the data."""
    return (values - (values * free).sum(axis=0) / n_free) * free


def woken(Z: Array, P: Array, pending: Array) -> Array:
    """P after steps that did not change its active set. `pending` is their sum of step x coefficients."""
    free = P.T > 0
    return np.maximum(P + _projected(pending @ Z.T, free, free.sum(axis=0)).T, 0)


@dataclass(frozen=True)
class Watch:
    """The rows of the lowest keys. A row whose key is infinite is never watched."""

    horizon: float
    """No other row has a lower key."""
    keys: Array
    places: Array
    """Each row's block, and its position there."""
    Z: Array
    weights: Array
    P: Array

    @classmethod
    def among(cls, size: int, keys: Array, *columns: Array) -> "Watch":
        order = np.argsort(keys, kind="stable")
        chosen = order[: min(size, np.count_nonzero(keys < np.inf))]
        horizon = keys[order[size]] if len(keys) > size else np.inf
        return cls(float(horizon), keys[chosen], *(column[chosen] for column in columns))

    def __add__(self, other: "Watch") -> "Watch":
        names = [part.name for part in fields(self)[1:]]
        horizon = min(self.horizon, other.horizon)
        chosen = [(each, each.keys <= horizon) for each in (self, other)]
        columns = (np.concatenate([getattr(each, name)[some] for each, some in chosen]) for name in names)
        return Watch(horizon, *columns)


def safe_times(Z: Array, P: Array, promise: Promise) -> Array:
    """For each row, a total step T within which it meets no breakpoint; infinite at a vertex.

    That holds while the sum of step x coefficients strays from the promised one by at most T times the slack.
    """
    free = P.T > 0
    n_free = free.sum(axis=0)
    falls = np.maximum(-_projected(promise.coefficients @ Z.T, free, n_free), 0)
    leeways = promise.leeways[:, None] + promise.leeways @ free / n_free
    falls += promise.slack * _lengths(Z) * leeways
    speeds = (falls / np.where(free, P.T, np.inf)).max(axis=0)
    return np.where(n_free > 1, 1 / np.maximum(speeds, 1e-300), np.inf)


def _multipliers(Z: Array, labels: Array, coefficients: Array) -> Array:
    """Eq. 32 at a vertex, (rows, K). It is zero for a row's own cluster."""
    values = Z @ coefficients.T
    return values[np.arange(len(Z)), labels, None] - values


def safe_multipliers(Z: Array, P: Array, promise: Promise) -> Array:
    """For each row, a floor under its multipliers while the promise holds."""
    labels, slacks = P.argmax(axis=1), promise.slack * promise.leeways
    floors = _multipliers(Z, labels, promise.coefficients)
    floors -= _lengths(Z)[:, None] * (slacks + slacks[labels, None])
    floors[np.arange(len(Z)), labels] = np.inf
    return floors.min(axis=1)


def _explained(totals: Array) -> float:
    """The share of the scatter that lies between the centres."""
    masses = np.where(totals[:, -1] > LEAST_MASS, totals[:, -1], np.inf)
    return float(np.einsum("jf,jf,j->", totals[:, :-1], totals[:, :-1], 1 / masses))


@dataclass(frozen=True)
class Census(Additive):
    totals: Array
    n_soft: int
    n_remaining: int
    watch: Watch


class _Rates:
    """M under the rank-one updates of eq. 39. They are gathered, since each would rewrite all of it."""

    def __init__(self, matrix: Array) -> None:
        from scipy.linalg import blas

        self._blas, self._matrix = blas, np.array(matrix.T, order="F")
        self._pending, self._count = np.empty((_PENDING_UPDATES, len(matrix))), 0

    def at(self, coefficients: Array) -> Array:
        vector, updates = coefficients.ravel(), self._pending[: self._count]
        rates = self._blas.dsymv(1.0, self._matrix, vector) - updates @ vector @ updates
        return rates.reshape(coefficients.shape)

    def pin(self, z: Array, weight: float, free: Array, j: int) -> None:
        if self._count == _PENDING_UPDATES:
            self.matrix()
        column = free / -free.sum()
        column[j] += 1
        self._pending[self._count] = np.outer(column * np.sqrt(weight / column[j]), z).ravel()
        self._count += 1

    def matrix(self) -> Array:
        """Only its lower triangle is kept up."""
        if self._count:
            updates, self._count = self._pending[: self._count].T, 0
            self._matrix = self._blas.dsyrk(-1.0, updates, 1.0, self._matrix, overwrite_c=True)
        return self._matrix.T


@dataclass(frozen=True)
class Stretch:
    """The iterations that one watch allowed."""

    totals: Array
    rates: Array
    pending: Array
    P: Array
    """Of the watched rows."""
    explained: Array
    """After each iteration."""
    length: float
    slack: float
    """What the next stretch is likely to need."""


def pin_watched(census: Census, matrix: Array, promise: Promise, most: float) -> Stretch:
    """Iterate until a waiting row could be the next to meet a breakpoint.

    The watch was chosen for this promise. Without slack, it allows one iteration.
    """
    watch, totals, rates, anchor = census.watch, census.totals.copy(), _Rates(matrix), promise.coefficients
    columns, filled = np.ascontiguousarray(watch.Z.T), totals[:, -1] > 0
    free = np.ascontiguousarray(watch.P.T > 0, np.float64)
    # A pinned entry does not move. It is held at 1, so that it can be divided by.
    P, n_free = np.where(free, watch.P.T, 1.0), free.sum(axis=0)
    coefficients, pending, explained = anchor, np.zeros_like(anchor), list[float]()
    elapsed = length = needed = 0.0
    while len(explained) < most:
        direction = _projected(coefficients @ columns, free, n_free)
        speeds = direction / P
        fastest = -speeds.min(initial=0)
        if not fastest * _LONGEST_MOVE > np.abs(coefficients).max():
            break
        reached, then = pending + coefficients / fastest, elapsed + 1 / fastest
        strayed = promise.slack_for(reached - then * anchor) if explained else 0.0
        needed = strayed / then
        if then >= watch.horizon * (1 - 1e-9) or strayed / watch.horizon > promise.slack:
            break
        pending, elapsed, length = reached, then, 1 / fastest
        # The last steps can be long enough to magnify the rounding of M, but by then no row waits.
        totals += length * (
            rates.at(coefficients) if watch.horizon < np.inf else direction * watch.weights @ watch.Z
        )
        P += length * direction
        for hit in np.flatnonzero(speeds <= -fastest * (1 - TIE)).tolist():
            j, i = divmod(hit, len(n_free))
            rates.pin(watch.Z[i], watch.weights[i], free[:, i], j)
            P[j, i], free[j, i], n_free[i] = 1.0, 0.0, n_free[i] - 1
        explained.append(_explained(totals))
        if totals[filled, -1].min() <= LEAST_MASS:
            break
        coefficients = coefficients_of(totals, filled)
    return Stretch(totals, rates.matrix(), pending, (P * free).T, np.array(explained), length, 1.5 * needed)


def release_watched(census: Census, matrix: Array, promise: Promise, most: float) -> Stretch:
    """Like `pin_watched`, from vertex to vertex, until a waiting row could have the lowest multiplier.

    Releasing an entry and stepping to the end moves its row to that cluster. No cluster is empty.
    """
    anchor, slack = promise.coefficients, promise.slack
    watch, totals, filled = census.watch, census.totals.copy(), np.ones(len(anchor), bool)
    labels, coefficients, explained = watch.P.argmax(axis=1), anchor, list[float]()
    length = strayed = 0.0
    while len(explained) < most and strayed <= slack:
        multipliers = _multipliers(watch.Z, labels, coefficients)
        i, j = divmod(int(multipliers.argmin()), len(coefficients))
        if multipliers[i, j] >= min(watch.horizon, -_LEAST_MULTIPLIER * np.abs(coefficients).max()):
            break
        totals[labels[i]] -= watch.weights[i] * watch.Z[i]
        totals[j] += watch.weights[i] * watch.Z[i]
        labels[i], length = j, -2 / float(multipliers[i, j])
        explained.append(_explained(totals))
        if totals[:, -1].min() <= LEAST_MASS:
            break
        coefficients = coefficients_of(totals, filled)
        strayed = promise.slack_for(coefficients - anchor)
    # More slack brings the horizon nearer, so seek the point at which both run out together.
    needed = 1.3 * strayed if strayed > slack else max(strayed, 0.6 * slack)
    return Stretch(
        totals, matrix, 0 * anchor, np.eye(len(coefficients))[labels], np.array(explained), length, needed
    )
