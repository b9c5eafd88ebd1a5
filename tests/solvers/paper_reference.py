"""The paper, word for word, with dense LK x LK matrices. It shares no code with the package."""

import numpy as np


def centers(X, P):
    """Eq. 7."""
    return P.T @ X / P.sum(axis=0)[:, None]


def objective(X, P):
    """Eq. 8."""
    return sum(P[i, j] * np.sum((x - c) ** 2) for i, x in enumerate(X) for j, c in enumerate(centers(X, P)))


def gradient(X, P):
    """Eq. 16, with both of its terms, flattened as in eq. 18."""
    result = np.empty(P.shape)
    for j, c in enumerate(centers(X, P)):
        pull = sum(P[k, j] * (X[k] - c) for k in range(len(X)))
        for i, x in enumerate(X):
            result[i, j] = np.sum((x - c) ** 2) - 2 / P[:, j].sum() * pull @ (x - c)
    return result.ravel()


def iterates(X, P, solver, step_size):
    """Yield P after each iteration, and whether that iteration released a constraint."""
    L, K = P.shape
    A = identity = np.eye(L * K)  # eq. 22
    E = np.kron(np.eye(L), np.ones(K))  # eq. 23
    p, active, G = P.ravel().copy(), [], None
    while True:
        g = gradient(X, p.reshape(L, K))
        N = np.vstack([A[active], E])  # eq. 27
        released = len(N) == L * K
        if released:
            q = np.linalg.solve(N.T, g)[: len(active)]  # eq. 32 and 33
            if q.min() >= 0:
                return
            del active[q.argmin()]
            N, G = np.vstack([A[active], E]), None
        if solver != "fmsagp" or G is None:
            G = N.T @ np.linalg.inv(N @ N.T) @ N  # eq. 28
        Q = identity - G  # eq. 29
        d = -Q @ g  # eq. 30
        falling = [
            index for index in range(L * K) if index not in active and p[index] > 0 and d[index] < -1e-11
        ]
        blocking = min(falling, key=lambda index: -p[index] / d[index])
        t_max = -p[blocking] / d[blocking]  # eq. 34
        t = min(step_size, t_max) if solver == "agp" else t_max
        p = p + t * d  # eq. 31
        if t == t_max:
            active.append(blocking)
            Qn = Q @ A[blocking]
            G = G + np.outer(Qn, A[blocking] @ Q) / (Qn @ Qn)  # eq. 39
        p[active] = 0
        yield p.reshape(L, K).copy(), released
