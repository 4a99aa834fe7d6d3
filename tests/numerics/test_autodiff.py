from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, gammaln

from hamst_pymc.numerics.autodiff.functions import cholesky, linear_map, log_sum_exp, recurrence, solve_lower
from hamst_pymc.numerics.autodiff.program import Program

WEIGHTS = np.cos(np.arange(12.0)).reshape(3, 4)


def assigned(x):
    copy = x.copy()
    copy[1, ::2] += x[0, 1:3] ** 2
    return copy


FUNCTIONS = {
    "arithmetic": lambda x: (x - x[0]) * x[:, :1] / (3 + x**2) + 2.5 ** np.tanh(x) - (1 + x**2) ** -0.5,
    "special": lambda x: gammaln(np.exp(x)) + expit(x) * np.sinh(x) + np.logaddexp(x, -x[::-1]) + np.cosh(x),
    "kinks": lambda x: np.maximum(x, 0.1) * (x > -0.3),
    "sums": lambda x: x.mean(axis=0) * x.sum(axis=1, keepdims=True) + np.vecdot(x, x[0])[:, None] + log_sum_exp(x[2]),
    "products": lambda x: (x @ x.T) @ WEIGHTS + np.dot(WEIGHTS, x[0])[:, None] + x[:, 1] @ x + x[:, :0] @ x[:0],
    "joins": lambda x: np.where(
        WEIGHTS > 0, np.stack([x[0], WEIGHTS[0], np.append(x[1, 1:], 2.0)]), np.pad(x[1:], ((1, 0), (0, 0)))
    ),
    "assignment": assigned,
    "triangles": lambda x: solve_lower(factor := cholesky(x.T @ x + np.eye(4)), x) * np.diag(factor),
    "recurrence": lambda x: recurrence(np.tanh(x[0]), x[1]) + recurrence(x[0, 0], WEIGHTS[1]) * x,
    "call": lambda x: linear_map(lambda v: v.cumsum(axis=0), lambda d: d[::-1].cumsum(axis=0)[::-1], (3, 4), x**2) * x,
}


def program_of(name):
    return Program(lambda x: ((WEIGHTS * (value := FUNCTIONS[name](x))).sum(), {"value": value}), [(3, 4)])


@pytest.mark.parametrize("name", FUNCTIONS)
@given(seed=st.integers(0, 1000))
def test_a_replay_gives_numpys_value_and_the_finite_differences(name, seed):
    x, function, program = np.random.default_rng(seed).normal(size=(3, 4)), FUNCTIONS[name], program_of(name)
    program.run([x + 1], np.float64)  # which must leave nothing behind
    gradient = program.run([x], np.float64)[1]
    np.testing.assert_allclose(program.value("value"), function(x), rtol=1e-10, atol=1e-12)
    changes = [np.vdot(WEIGHTS, function(x + h) - function(x - h)) for h in 1e-6 * np.eye(12).reshape(12, 3, 4)]
    np.testing.assert_allclose(gradient, np.array(changes) / 2e-6, rtol=1e-5, atol=1e-6)


def test_threads_replay_side_by_side():
    program, inputs = program_of("triangles"), np.random.default_rng(0).normal(size=(400, 1, 3, 4))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: program.run(x, np.float64)[1], inputs))
    np.testing.assert_array_equal(found, [program.run(x, np.float64)[1] for x in inputs])


def test_a_matrix_without_a_factor_gives_nan_and_an_unknown_function_an_error():
    assert np.isnan(Program(lambda x: (cholesky(x).sum(), {}), [(2, 2)]).run([-np.eye(2)])[0])
    with pytest.raises(TypeError, match="arcsin"):
        Program(lambda x: (np.arcsin(x), {}), [()])
