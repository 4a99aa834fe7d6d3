import ast
import re
from dataclasses import replace
from pathlib import Path

import dense_reference
import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import SPATIAL, interpreted

from hamst_pymc.fitting.checks.convergence import array_stats, largest_rhat
from hamst_pymc.model.process.parameters import system_for
from hamst_pymc.numerics import geometry
from hamst_pymc.numerics.blocks import ordered_blocks
from hamst_pymc.numerics.correlation import Shape, local_ranges
from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.filter import reusable_history, shape_history, up_to
from hamst_pymc.numerics.kernels.force import expanded_force
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.lagged import PrecisionRows
from hamst_pymc.numerics.kernels.potential import force_covariance
from hamst_pymc.numerics.kernels.simd import is_finite
from hamst_pymc.numerics.nested_basis import nested_modes
from hamst_pymc.numerics.rotation import Rotation
from hamst_pymc.sampling.gaps.gap_map import GapMap, autoregression


@pytest.mark.parametrize(("precision", "error"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@given(st.integers(1, 40), st.integers(0, 100))
def test_inverse_of_a_subset_equals_numpy(precision, error, size, seed):
    rng, matrix = np.random.default_rng(seed), shape_history(np.zeros(9999, precision), 1, size)[0, 0]
    root, used, kept = rng.normal(size=(size, 2 * size + 3)), np.zeros_like(matrix[:1]), rng.random(size) < 0.8
    matrix[:size, :size], used[0, :size] = root @ root.T, kept
    expected, block = np.zeros(matrix.shape), np.ix_(*[np.flatnonzero(kept)] * 2)
    expected[block] = np.linalg.inv((root @ root.T)[block])
    assert dense.invert(matrix, used) == pytest.approx(-np.linalg.slogdet(expected[block])[1], abs=error)
    np.testing.assert_allclose(matrix, expected, atol=error)


@pytest.mark.parametrize("n_sites", [3, 16, 17, 24, 41, dense.LAPACK_SIZE + 1])
@pytest.mark.slow
def test_the_gradient_in_single_precision_is_that_in_double(n_sites):
    rng = np.random.default_rng(0)
    system, values = system_for(SPATIAL, rng.random((n_sites, 2)), 5, None), rng.normal(size=(5, n_sites))
    counted = up_to(rng.integers(2, 5, n_sites), 5)
    exact, rough = (
        log_terms_and_gradient(system, values, counted, reusable_history(5, n_sites, kind))
        for kind in (np.float64, np.float32)
    )
    np.testing.assert_allclose(rough[2].common, exact[2].common, rtol=0.01)  # a sum of n² terms that mostly cancel
    rough, exact = ([*own[:2], *own[2]._replace(common=0.0)] for own in (rough, exact))
    for ours, theirs in zip(rough, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max(initial=0.0))


@given(st.floats())
def test_kernels_can_tell_what_is_finite(value):
    assert sum_is_finite(value, np.ones(20)) == np.isfinite(value)


@numba.njit(fastmath={"contract", "reassoc", "nsz"})
def sum_is_finite(value, others):
    return is_finite(value + others.sum())


def test_no_kernel_uses_a_test_that_its_options_would_remove():
    sources = [path.read_text(encoding="utf-8") for path in Path(dense.__file__).parent.glob("*.py")]
    functions = [node for source in sources for node in ast.walk(ast.parse(source)) if type(node) is ast.FunctionDef]
    kernels = [node for node in functions if {"kernel", "leaf"} & set(map(ast.unparse, node.decorator_list))]
    assert len(kernels) > 20
    assert [node.name for node in kernels if re.search(r"\.is(finite|inf)\(", ast.unparse(node))] == []


def test_force_covariance_is_that_of_a_derivative():
    a, b, h = np.array([0.3]), np.array([-0.5]), 1e-4
    corners = [s * t * np.exp(-0.7 * (a + s * h - b - t * h) ** 2) for s in (1, -1) for t in (1, -1)]
    assert force_covariance(a, b, 0.7).item() == pytest.approx(np.sum(corners) / (4 * h * h), rel=1e-6)


@given(st.integers(0, 100))
def test_paper_masses_are_the_maximum_over_the_box(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (4, 2))
    low, high = points.min(axis=0), points.max(axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 201).T), axis=-1).reshape(-1, 2)
    largest = ((points[:, None] ** 2 - grid**2) ** 2).sum(axis=-1).max(axis=1)
    np.testing.assert_allclose(np.log(geometry.paper_masses(points, low, high, 0.5)), 0.5 * largest, atol=1e-4)


def test_lambert_projection_keeps_areas():
    corner, east, north = geometry.lambert(np.array([[30, 50], [30.001, 50], [30, 50.001]]))
    area = abs(np.linalg.det([east - corner, north - corner]))
    assert area == pytest.approx(np.cos(np.radians(50)) * np.radians(0.001) ** 2, rel=1e-4)


def test_chordal_distance_crosses_the_date_line():
    assert geometry.distances(geometry.on_sphere(np.array([[179.5, 0], [-179.5, 0]])))[0, 1] == pytest.approx(
        111.19, abs=0.01
    )


@given(st.integers(0, 100), st.sampled_from([0.5, 1.5, 2.5]))
def test_local_matern_is_a_correlation_that_extends_matern(seed, nu):
    def local_matern(distance, lengths, nu, n_axes):
        ranges, overlap = local_ranges(lengths, n_axes)
        return overlap * Shape(nu).at(distance / ranges)

    rng = np.random.default_rng(seed)
    distance = geometry.distances(rng.random((15, 3)))
    assert np.linalg.eigvalsh(local_matern(distance, rng.lognormal(size=15), nu, 3)).min() > -1e-10
    np.testing.assert_allclose(
        local_matern(distance, np.full(15, 0.4), nu, 3), dense_reference.matern(distance, 0.4, nu)
    )


@given(st.integers(2, 120), st.integers(1, 20))
def test_blocks_cover_each_site_once_and_look_only_back(n_sites, size):
    earlier = []
    for block in ordered_blocks(np.random.default_rng(n_sites).random((n_sites, 2)), size):
        assert len(set(block.neighbours) & set(earlier)) == min(size, len(earlier))
        earlier += list(block.own)
    assert sorted(earlier) == list(range(n_sites))


def test_the_persistent_force_fades_and_does_not_repeat():
    assert np.abs(expanded_force(np.array([-50, -2.0, 2.0, 4.0, 9.0]), np.ones(20), 2.0)).max() < 1e-20


@given(st.integers(1, 9), st.integers(1, 4), st.integers(0, 99))
def test_rows_of_an_autoregressions_precision_are_those_of_the_dense_one(n_times, n_sites, seed):
    rng = np.random.default_rng(seed)
    lags, roots = rng.normal(size=(4, n_sites, n_sites)) / 3, rng.normal(size=(2, n_sites, n_sites))
    lags[0], (usual, first) = np.eye(n_sites), roots @ roots.mT + np.eye(n_sites)
    mask = rng.random((n_times, n_sites)) < 0.5
    mask[rng.integers(n_times), 0] = True
    shifts = sum(np.kron(np.eye(n_times, k=-lag), matrix) for lag, matrix in enumerate(lags))
    whole = (shifts.T @ linalg.block_diag(first, *[usual] * (n_times - 1)) @ shifts)[mask.ravel()]
    rows, values, cells = PrecisionRows(lags, usual, first, mask), rng.normal(size=mask.shape), rng.random(mask.sum())
    np.testing.assert_allclose(rows.apply(values), whole @ values.ravel(), atol=1e-10)
    np.testing.assert_allclose(rows.apply_transposed(cells).ravel(), cells @ whole, atol=1e-10)
    solved = linalg.cho_solve_banded((rows.factor(), False), cells)
    np.testing.assert_allclose(whole[:, mask.ravel()] @ solved, cells, atol=1e-8)


@pytest.mark.parametrize("fault", ["none", "shifted", "wider", "drifting"])
def test_the_largest_rhat_among_many_entries_is_arvizs(fault):
    rng = np.random.default_rng(0)
    draws = rng.standard_cauchy((2, 150, 300)).repeat(2, axis=1)  # with ties, as after rejections
    faults = {"shifted": draws[0, :, 207] + 1, "wider": draws[0, :, 207] * 3, "none": draws[0, :, 207]}
    draws[0, :, 207] = faults.get(fault, draws[0, :, 207] + np.linspace(-3, 3, 300))
    assert largest_rhat(draws) == array_stats().rhat(draws, chain_axis=0, draw_axis=1).max()


def test_gap_map_whitens_a_linear_model():
    rng, n_times = np.random.default_rng(0), 12
    system = system_for(SPATIAL, rng.random((3, 2)), n_times, None)
    values, gaps = rng.normal(size=(n_times, 3)), rng.random((n_times, 3)) < 0.4
    lags, precision = autoregression(system, 0, values, 0.1 * rng.normal(size=(3, 3)))
    gap_map = GapMap(lags, precision, system.start_y, gaps, gaps, 0.0 * gaps)
    shifts = sum(np.kron(np.eye(n_times, k=-lag), matrix) for lag, matrix in enumerate(lags))
    weights = np.kron(np.eye(n_times), precision)
    weights[:3, :3] = np.linalg.inv(system.start_y)
    normals = rng.normal(size=gaps.sum())
    energies = []
    for scale in (0.0, 1.0):
        values[gaps] = gap_map.filled({}, values, scale * normals, 1.0)[0]
        energies.append(values.ravel() @ shifts.T @ weights @ shifts @ values.ravel())
    assert energies[1] - energies[0] == pytest.approx(normals @ normals)
    np.testing.assert_allclose(gap_map.normals({}, values, values[gaps], 1.0), normals)


def test_the_gaps_autoregression_has_the_models_long_run_variance():
    params = replace(SPATIAL, alpha=0.95, sigma2=0.0, field_x=0.01, nugget_x=0.01)
    system = system_for(params, np.random.default_rng(0).random((3, 2)), 12, None)
    lags, precision = autoregression(system, 0, np.zeros((12, 3)), np.zeros((3, 3)))
    expected = (system.noise_y + 0.95**2 * system.noise_x / (1 - 0.95**2) ** 2) / (1 - params.beta) ** 2
    np.testing.assert_allclose(np.linalg.inv(lags.sum(axis=0).T @ precision @ lags.sum(axis=0)), expected, rtol=0.01)


@given(st.integers(2, 250))
def test_nested_modes_are_orthonormal_contrasts_with_their_own_variances(n_sites):
    points = np.random.default_rng(n_sites).random((n_sites, 2))
    spectrum, basis = nested_modes(points, lambda a, b: np.exp(-geometry.distances(points[a], points[b])))
    matrix = np.eye(n_sites) @ basis
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(n_sites) - 1 / n_sites, atol=1e-9)
    covariance = matrix.T @ np.exp(-geometry.distances(points)) @ matrix
    np.testing.assert_allclose(covariance.diagonal(), spectrum, atol=1e-9)
    lost = (np.log(spectrum).sum() - np.linalg.slogdet(covariance)[1]) / 2
    assert lost < 0.1 * n_sites  # nats, by taking the modes as independent
    with interpreted():
        np.testing.assert_allclose((basis @ pt.as_tensor(spectrum)).eval(), matrix @ spectrum, atol=1e-9)


@given(st.integers(1, 7), st.integers(0, 100))
def test_a_rotation_keeps_lengths_and_puts_its_directions_first(count, seed):
    rotation = Rotation.onto(directions := np.random.default_rng(seed).normal(size=(count, 7)))
    matrix = rotation.apply(np.eye(7))
    np.testing.assert_allclose([matrix @ matrix.T, rotation.undo(matrix)], [np.eye(7)] * 2, atol=1e-12)
    np.testing.assert_allclose(rotation.apply(directions)[:, count:], 0.0, atol=1e-12)
