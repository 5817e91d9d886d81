"""Slow, plain float64 Linked ICA, written from the paper's equations in the paper's symbols.

It shares no code with the package. Missing scans, constant columns and each voxel's mean are
handled in the plainest way: every (subject, voxel) has its own precision, which may be zero.
"""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import digamma, softmax

V0, BETA_PRIOR, PI0 = 1e6, (1e-6, 1e-3), 1.0
OMEGA_PRIOR, LAMBDA_PRIOR = (1e-6, 1e-12), (1.0, 1.0)


@dataclass
class Problem:
    """Y[t] is (subjects, voxels). The lists give, for each modality, which parameter it uses."""

    Y: list
    present: np.ndarray
    valid: list
    f: np.ndarray
    x_of: list
    mixture_of: list
    w_of: list
    omega_of: list
    lambda_of: list
    subject_noise: bool

    def sharing(self, owners, index):
        return [t for t, owner in enumerate(owners) if owner == index]

    def weight(self, t):
        """ν/N for each voxel, and zero for a constant one."""
        return self.f[t] * self.valid[t]


@dataclass
class State:
    """Gamma factors are (shape, rate). The priors of μ and β are in units of 1 / √stretch."""

    H: np.ndarray
    H_cov: np.ndarray
    W: np.ndarray
    W_cov: np.ndarray
    omega: tuple
    lam: tuple
    X: list
    mu: np.ndarray
    mu_var: np.ndarray
    beta: tuple
    pi: np.ndarray
    stretch: np.ndarray
    q: list = None
    X_given_q: list = None
    var_given_q: list = None
    centring: np.ndarray = None


def precisions(p, s):
    return np.array([(s.lam[0] / s.lam[1])[level] for level in p.lambda_of]) * p.present


def centred(p, s, t):
    return p.Y[t] - s.centring[t] @ p.Y[t], s.H - s.centring[t] @ s.H


def HH(p, s, t):
    """⟨h hᵀ⟩ for each subject."""
    H = centred(p, s, t)[1]
    return np.array([np.outer(h, h) + cov for h, cov in zip(H, s.H_cov, strict=True)])


def WW(p, s, t):
    return np.outer(s.W[p.w_of[t]], s.W[p.w_of[t]]) + s.W_cov[p.w_of[t]]


def XX(p, s, t):
    k = p.x_of[t]
    moments = (s.X[k] * p.weight(t)) @ s.X[k].T
    squares = np.sum(s.q[k] * (s.X_given_q[k] ** 2 + s.var_given_q[k]), axis=1)
    np.fill_diagonal(moments, squares @ p.weight(t))
    return moments


def XY(p, s, t):
    return centred(p, s, t)[0] @ (s.X[p.x_of[t]] * p.weight(t)).T


def update_maps(p, s):
    """Eqs. D.17 to D.21."""
    lam = precisions(p, s)
    s.centring = lam / lam.sum(axis=1, keepdims=True)
    s.q, s.X_given_q, s.var_given_q = (
        [np.zeros((len(X), s.mu.shape[2], X.shape[1])) for X in s.X] for _ in range(3)
    )
    for k, X in enumerate(s.X):
        modalities = p.sharing(p.x_of, k)
        g = p.mixture_of[modalities[0]]
        for i in range(len(X)):
            drive, precision = 0.0, 0.0
            for t in modalities:
                Y, H = centred(p, s, t)
                coupling = WW(p, s, t)[i] * np.tensordot(lam[t], HH(p, s, t), 1)[i]
                others = sum(coupling[j] * X[j] for j in range(len(X)) if j != i)
                drive += p.valid[t] * (s.W[p.w_of[t], i] * (lam[t] * H[:, i]) @ Y - others)
                precision += p.valid[t] * coupling[i]
            shape, rate, mu = (
                s.beta[0][g, i, :, None],
                s.beta[1][g, i, :, None],
                s.mu[g, i, :, None],
            )
            beta = shape / rate
            variance = 1 / (beta + precision)
            mean = variance * (mu * beta + drive)
            log_q = (digamma(s.pi[g, i]) - digamma(s.pi[g, i].sum()))[:, None] + 0.5 * (
                digamma(shape)
                - np.log(rate)
                - beta * (mu**2 + s.mu_var[g, i, :, None])
                + np.log(variance)
                + mean**2 / variance
            )
            s.q[k][i], s.X_given_q[k][i], s.var_given_q[k][i] = softmax(log_q, 0), mean, variance
            X[i] = np.sum(s.q[k][i] * mean, axis=0) * (precision > 0)


def voxel_weight(p, k):
    return np.max([p.weight(t) for t in p.sharing(p.x_of, k)], axis=0)


def update_mixtures(p, s):
    """Eqs. D.25 to D.34."""
    for g in range(len(s.mu)):
        n = first = second = 0.0
        for k in {p.x_of[t] for t in p.sharing(p.mixture_of, g)}:
            n += s.q[k] @ voxel_weight(p, k)
            first += (s.q[k] * s.X_given_q[k]) @ voxel_weight(p, k)
            second += (s.q[k] * (s.X_given_q[k] ** 2 + s.var_given_q[k])) @ voxel_weight(p, k)
        beta = s.beta[0][g] / s.beta[1][g]
        s.mu_var[g] = 1 / (s.stretch[g] / V0 + beta * n)
        s.mu[g] = s.mu_var[g] * beta * first
        squares = second - 2 * first * s.mu[g] + n * (s.mu[g] ** 2 + s.mu_var[g])
        s.beta[0][g] = BETA_PRIOR[0] + n / 2
        s.beta[1][g] = BETA_PRIOR[1] / s.stretch[g] + squares / 2
        s.pi[g] = PI0 + n


def update_weights(p, s):
    """Eqs. D.37 to D.39."""
    lam = precisions(p, s)
    for row in range(len(s.W)):
        modalities = p.sharing(p.w_of, row)
        precision = np.diag((s.omega[0] / s.omega[1])[p.omega_of[modalities[0]]])
        drive = 0.0
        for t in modalities:
            precision = precision + XX(p, s, t) * np.tensordot(lam[t], HH(p, s, t), 1)
            drive += lam[t] @ (centred(p, s, t)[1] * XY(p, s, t))
        s.W_cov[row] = np.linalg.inv(precision)
        s.W[row] = s.W_cov[row] @ drive


def update_courses(p, s):
    """Eqs. D.4 and D.5; then the shift and scale that leave the likelihood as it is."""
    lam, centres = precisions(p, s), s.centring @ s.H
    information = [XX(p, s, t) * WW(p, s, t) for t in range(len(p.Y))]
    evidence = [XY(p, s, t) * s.W[p.w_of[t]] for t in range(len(p.Y))]
    for r in range(len(s.H)):
        precision, drive = np.eye(s.H.shape[1]), 0.0
        for t in range(len(p.Y)):
            precision += lam[t, r] * information[t]
            drive += lam[t, r] * (evidence[t][r] + information[t] @ centres[t])
        s.H_cov[r] = np.linalg.inv(precision)
        s.H[r] = s.H_cov[r] @ drive
    s.H -= s.H.mean(axis=0)
    scale = np.sqrt(np.diag(s.H.T @ s.H + s.H_cov.sum(axis=0)) / len(s.H))
    s.H, s.H_cov = s.H / scale, s.H_cov / np.outer(scale, scale)
    s.W, s.W_cov = s.W * scale, s.W_cov * np.outer(scale, scale)


def update_relevance(p, s):
    """Eqs. D.42 and D.43."""
    for index in range(len(s.omega[1])):
        rows = {p.w_of[t] for t in p.sharing(p.omega_of, index)}
        squares = sum(s.W[row] ** 2 + np.diag(s.W_cov[row]) for row in rows)
        s.omega[0][index] = OMEGA_PRIOR[0] + len(rows) / 2
        s.omega[1][index] = OMEGA_PRIOR[1] + squares / 2


def update_noise(p, s):
    """Eqs. D.11 and D.12, with the variance of the voxels' means."""
    lam = precisions(p, s)
    shape, rate = np.zeros((2, len(s.lam[1]), len(s.H)))
    for t, level in enumerate(p.lambda_of):
        Y, H = centred(p, s, t)
        squares = (
            (Y**2 + 1 / lam[t].sum()) @ p.weight(t)
            - 2 * np.sum(XY(p, s, t) * s.W[p.w_of[t]] * H, axis=1)
            + np.sum(XX(p, s, t) * WW(p, s, t) * HH(p, s, t), axis=(1, 2))
        )
        shape[level] += p.present[t] * p.weight(t).sum() / 2
        rate[level] += p.present[t] * squares / 2
    if not p.subject_noise:
        shape, rate = shape.sum(axis=1, keepdims=True), rate.sum(axis=1, keepdims=True)
    s.lam = (LAMBDA_PRIOR[0] + shape, LAMBDA_PRIOR[1] + rate)


def iterate(problem, state):
    state = deepcopy(state)
    for update in (
        update_maps,
        update_mixtures,
        update_weights,
        update_courses,
        update_relevance,
        update_noise,
    ):
        update(problem, state)
    return state


def sampled_log_ratios(p, s, rng, n):
    """Draws of log p(Y, Θ) − log q(Θ) with Θ from q, whose mean is F (eq. C.1).

    There is no algebra here: only scipy's densities, with the maps in the priors' own units.
    """
    total = np.zeros(n)

    def add(terms):
        total[:] += terms.reshape(n, -1).sum(axis=1)

    def gamma(posterior, prior):
        q = stats.gamma(posterior[0], scale=1 / posterior[1])
        draw = q.rvs((n, *posterior[1].shape), random_state=rng)
        add(stats.gamma(prior[0], scale=1 / prior[1]).logpdf(draw) - q.logpdf(draw))
        return draw

    def from_rows(distributions):
        draws = [q.rvs(n, random_state=rng) for q in distributions]
        return np.stack(draws, axis=1), draws

    def normal_rows(means, covariances, prior_std):
        qs = [stats.multivariate_normal(m, c) for m, c in zip(means, covariances, strict=True)]
        stacked, draws = from_rows(qs)
        add(stats.norm(0, prior_std).logpdf(stacked))
        add(-sum(q.logpdf(draw) for q, draw in zip(qs, draws, strict=True)))
        return stacked

    lam, omega = gamma(s.lam, LAMBDA_PRIOR), gamma(s.omega, OMEGA_PRIOR)
    omega_of_row = [p.omega_of[p.w_of.index(row)] for row in range(len(s.W))]
    W = normal_rows(s.W, s.W_cov, omega[:, omega_of_row] ** -0.5)
    H = normal_rows(s.H, s.H_cov, 1.0)
    unit = np.sqrt(s.stretch)
    beta = gamma((s.beta[0], s.beta[1] * s.stretch), BETA_PRIOR)
    q_mu = stats.norm(s.mu * unit, np.sqrt(s.mu_var) * unit)
    mu = q_mu.rvs((n, *s.mu.shape), random_state=rng)
    add(stats.norm(0, np.sqrt(V0)).logpdf(mu) - q_mu.logpdf(mu))
    q_pis = [stats.dirichlet(row) for row in s.pi.reshape(-1, s.pi.shape[2])]
    pi, draws = from_rows(q_pis)
    flat = stats.dirichlet(np.full(s.pi.shape[2], PI0))
    add(sum(flat.logpdf(d.T) - q.logpdf(d.T) for q, d in zip(q_pis, draws, strict=True)))
    pi = pi.reshape(mu.shape)

    X = []
    for k, q in enumerate(s.q):
        g = p.mixture_of[p.x_of.index(k)]
        lots = rng.random((n, len(q), 1, q.shape[2]))
        labels = np.sum(lots > q.cumsum(axis=1)[:, :-1], axis=2)

        def by_voxel(values, labels=labels):
            return np.take_along_axis(values[None], labels[:, :, None], axis=2)[:, :, 0]

        def by_draw(values, labels=labels, g=g):
            return np.take_along_axis(values[:, g], labels, axis=2)

        q_x = stats.norm(
            by_voxel(s.X_given_q[k]) * unit[g], by_voxel(s.var_given_q[k]) ** 0.5 * unit[g]
        )
        x = q_x.rvs(random_state=rng)
        prior = stats.norm(by_draw(mu), by_draw(beta) ** -0.5).logpdf(x) + np.log(by_draw(pi))
        add((prior - q_x.logpdf(x) - np.log(by_voxel(q))) * voxel_weight(p, k))
        X.append(x / unit[g])

    for t, Y in enumerate(p.Y):
        scaled = W[:, p.w_of[t], :, None] * X[p.x_of[t]]
        q_mean = stats.norm(
            s.centring[t] @ Y - s.centring[t] @ s.H @ scaled, precisions(p, s)[t].sum() ** -0.5
        )
        mean = q_mean.rvs(random_state=rng)
        noise = stats.norm(mean[:, None] + H @ scaled, lam[:, p.lambda_of[t], :, None] ** -0.5)
        add((p.present[t] @ noise.logpdf(Y) - q_mean.logpdf(mean)) * p.weight(t))
    return total
