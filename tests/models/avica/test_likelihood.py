"""The likelihood and its derivatives, against quadrature and finite differences."""

import itertools

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from fusion_app.models.avica import likelihood
from fusion_app.models.avica.curvature import pair_curvature, source_curvature
from fusion_app.models.avica.em import best_precision, best_row
from fusion_app.models.avica.geometry import Neighbourhood, Problem
from fusion_app.models.avica.likelihood import Parameters, evaluate, posterior, raise_to_floor

GRID = np.linspace(-12, 12, 4001)
PRIOR = (stats.norm.pdf(GRID, scale=0.5**0.5) + stats.norm.pdf(GRID, scale=1.5**0.5)) / 2


def white(rng, n_samples, n_columns):
    values = rng.normal(size=(n_samples, n_columns))
    values[:, 0] = stats.laplace.ppf((np.arange(n_samples) + 0.5) / n_samples)
    return np.linalg.qr(values - values.mean(axis=0))[0] * np.sqrt(n_samples)


@pytest.fixture
def point():
    rng = np.random.default_rng(0)
    whitened = np.stack([white(rng, 40, 3) for _ in range(4)], axis=1)
    unmixing = np.eye(3) + 0.3 * rng.normal(size=(4, 3, 3))
    return whitened, Parameters(unmixing, rng.uniform(0.5, 3, size=(4, 3)))


def test_loss_is_the_integral_over_the_sources(point):
    whitened, parameters = point
    unmixed = np.einsum("vab,tvb->tva", parameters.unmixing, whitened)
    densities = stats.norm.pdf(unmixed[..., None], GRID, parameters.precision[..., None] ** -0.5)
    marginal = np.trapezoid(densities.prod(axis=1) * PRIOR, GRID)
    expected = -np.log(marginal).sum(axis=1).mean()
    expected -= np.linalg.slogdet(parameters.unmixing)[1].sum()
    assert evaluate(*point).loss == pytest.approx(expected, abs=1e-9)


def test_posterior_moments_match_quadrature():
    pooled = np.linspace(-5, 5, 21)[:, None] * np.ones(3)
    noise = np.array([0.02, 0.7, 6.0])
    density = stats.norm.pdf(pooled[..., None], GRID, np.sqrt(noise)[:, None]) * PRIOR
    density /= density.sum(axis=-1, keepdims=True)
    result = posterior(pooled, noise)
    np.testing.assert_allclose(result.mean, density @ GRID, atol=1e-9)
    np.testing.assert_allclose(result.variance, density @ GRID**2 - result.mean**2, atol=1e-9)


@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_gradient_matches_finite_differences(point, floor):
    whitened, (unmixing, precision) = point
    if floor:  # A first view that the floor holds up.
        unmixing[0] *= 4
        precision = raise_to_floor(precision * [[0], [1], [1], [1]] + [[0], [2], [2], [2]], floor)
    problem = Problem(whitened, floor, adaptive=True)
    here = Neighbourhood(problem, evaluate(whitened, Parameters(unmixing, precision)))
    assert np.all(here.gradient[0, :, -1] == 0) == (floor > 0)
    for index in np.ndindex(here.gradient.shape):
        step = np.zeros_like(here.gradient)
        step[index] = 1e-6
        step = here.restrict(step)
        rise = problem.evaluate(here.move(step)).loss - problem.evaluate(here.move(-step)).loss
        assert here.gradient[index] == pytest.approx(rise / 2e-6, abs=1e-6)


def dense(curvature, *index):
    """One of the systems as a full matrix."""
    first, second, mixed, u, v = (
        np.broadcast_to(part, curvature.first.shape)[:, *index] for part in curvature[:5]
    )
    u_scale, v_scale = (np.broadcast_to(s, curvature.first.shape[1:])[index] for s in curvature[5:])
    return np.block(
        [
            [np.diag(first) + u_scale * np.outer(u, u), np.diag(mixed)],
            [np.diag(mixed), np.diag(second) + v_scale * np.outer(v, v)],
        ]
    )


def independent_state():
    """Two sources whose samples meet in every combination, with the model's exact covariance."""
    rng = np.random.default_rng(1)
    precision = rng.uniform(2, 4, size=(4, 2))
    columns = [white(rng, 30, 5) for _ in range(2)]
    first, second = (
        each[:, :1] + each[:, 1:] / np.sqrt(precision[:, source])
        for source, each in enumerate(columns)
    )
    unmixed = np.stack([np.repeat(first, 30, axis=0), np.tile(second, (30, 1))], axis=2)
    std = unmixed.std(axis=0)
    whitened = unmixed / std
    problem = Problem(whitened, 0.0, adaptive=True)
    return problem, evaluate(whitened, Parameters(std[..., None] * np.eye(2), precision))


def numeric_hessian(problem, state, first, second):
    here = Neighbourhood(problem, state)
    entries = [(view, *entry) for entry in (first, second) for view in range(4)]
    hessian = np.zeros((8, 8))
    for row, column in np.ndindex(8, 8):
        for one, other in itertools.product((1, -1), repeat=2):
            step = np.zeros_like(here.gradient)
            step[entries[row]] += 1e-4 * one
            step[entries[column]] += 1e-4 * other
            hessian[row, column] += one * other * problem.evaluate(here.move(step)).loss / 4e-8
    return hessian


def test_hessian_of_a_pair_of_sources_matches_finite_differences():
    problem, state = independent_state()
    expected = numeric_hessian(problem, state, (0, 1), (1, 0))
    np.testing.assert_allclose(dense(pair_curvature(state, 0.0), 0, 1), expected, atol=1e-5)


def curvature_ratios():
    """The true curvature of gains and noise over the solver's, along each principal direction."""
    problem, state = independent_state()
    curvature = source_curvature(state, np.zeros((4, 2), bool), 0.0)
    return linalg.eigvalsh(numeric_hessian(problem, state, (0, 0), (0, 2)), dense(curvature, 0))


def test_hessian_of_gains_and_noise_is_exact_for_a_gaussian_prior(monkeypatch):
    monkeypatch.setattr(likelihood, "PRIOR_VARIANCES", (1.0, 1.0))
    np.testing.assert_allclose(curvature_ratios(), 1, atol=1e-4)


def test_under_the_models_prior_that_hessian_is_too_stiff_in_one_direction():
    lowest, *others = curvature_ratios()
    assert 0.7 < lowest < 0.8
    np.testing.assert_allclose(others, 1, atol=0.04)


def test_hessians_are_positive_and_solved_exactly(point):
    rng = np.random.default_rng(2)
    for _ in range(20):
        state = evaluate(point[0], point[1]._replace(precision=np.exp(rng.normal(0, 3, (4, 3)))))
        held = rng.random((4, 3)) < 0.3
        for curvature, index in [
            (pair_curvature(state), (0, 2)),
            (source_curvature(state, held), (1,)),
        ]:
            matrix = dense(curvature, *index)
            assert np.linalg.eigvalsh(matrix)[0] > 0
            sides = rng.normal(size=(2, *curvature.first.shape))
            solved = np.concatenate([part[:, *index] for part in curvature.solve(*sides)])
            np.testing.assert_allclose(matrix @ solved, sides[:, :, *index].ravel(), atol=1e-6)


@pytest.mark.parametrize("floor", [1e-6, 0.15])
def test_m_step_is_the_constrained_optimum(floor):
    cofactors = np.array([[1.0, -0.4], [0.8, 0.3], [1.2, 0.1]])
    cross, power = np.array([[-0.9, 0.2], [0.6, 0.1], [0.2, -0.1]]), 1.1

    def cost(values):
        rows, precision = values[:6].reshape(3, 2), values[6:]
        residual = np.sum(rows * (rows - 2 * cross), axis=1) + power
        return np.sum(precision * residual - np.log(precision * np.sum(rows * cofactors, 1) ** 2))

    expected = optimize.minimize(
        cost,
        np.r_[cross.ravel() * 2, 1, 1, 1],
        bounds=[(None, None)] * 6 + [(1e-3, None)] * 3,
        constraints={"type": "ineq", "fun": lambda values: values[6:] - floor * values[6:].sum()},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    precision = best_precision(cofactors, cross, power, floor)
    np.testing.assert_allclose(precision, expected[6:], rtol=1e-3)
    np.testing.assert_allclose(best_row(cofactors, cross, precision).ravel(), expected[:6], 1e-3)


def test_floor_raises_only_the_lowest():
    raised = raise_to_floor(np.array([[8.0], [0.1], [0.2]]), 0.1)
    np.testing.assert_allclose(raised[:, 0], [8, 1, 1])
