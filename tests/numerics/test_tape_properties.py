"""Whatever the tape records agrees with NumPy, in value and in slope. Anything else raises."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from hamst_pymc.numerics.autodiff import traced
from hamst_pymc.numerics.autodiff.program import Program

MASK = np.array([[True, False, True], [False, False, True]])
UFUNCS = {name: getattr(np, name, None) or getattr(special, name) for name in traced._ELEMENTWISE | traced._COMPOSED}
UFUNC_KEYWORDS = [{"where": MASK, "out": np.zeros((2, 3))}, {"out": np.zeros((2, 3))}, {"dtype": np.float16}]


def in_place(x):
    row = (y := x * 1.0)[0]
    row *= x[1]
    return y


def after_a_constant_changes(x):
    first = x * (constant := np.ones(3))
    constant[0] = 5.0
    return first + x * constant


CALLS = {
    np.append: [lambda x: np.append(x, 2.0), lambda x: np.append(x, values=np.ones((1, 3)), axis=0)],
    np.broadcast_to: [lambda x: np.broadcast_to(x[0], shape=(4, 3))],
    np.concatenate: [lambda x: np.concatenate([x, np.ones((2, 1))], axis=1), lambda x: np.concatenate([x, x], None)],
    np.diag: [lambda x: np.diag(x[0], k=1), lambda x: np.diag(x, 1)],
    np.pad: [lambda x: np.pad(x, ((1, 0), (0, 2)))],
    np.ravel: [lambda x: np.ravel(x.T)],
    np.reshape: [lambda x: np.reshape(x.T, (2, 3))],
    np.stack: [lambda x: np.stack([x, np.ones((2, 3))], axis=-1)],
    np.where: [lambda x: np.where(MASK, x, 2.0)],
    np.zeros_like: [lambda x: np.zeros_like(x) + x],
    np.dot: [lambda x: np.dot(x, x.T), lambda x: np.dot(np.ones(2), x)],
    "methods": [lambda x: x.sum(0, keepdims=True), lambda x: x.mean(1), in_place, after_a_constant_changes],
    "powers": [lambda x, e=e: x**e for e in (-3, -1, 0, 1, 3, 4.0, 17, 0.5, 1.5, np.array([0, 3, 2]))]
    + [lambda x: 2**x],
}
MAY_RAISE = [
    lambda x: np.pad(x, 1, constant_values=1.0),
    lambda x: np.pad(x, 1, "mean"),
    lambda x: np.pad(x, 1, mode="linear_ramp"),
    lambda x: np.concatenate([x, x], dtype=np.float16),
    lambda x: np.stack([x, x], 0, np.zeros((2, 2, 3))),
    lambda x: np.ravel(x, order="F"),
    lambda x: np.reshape(x, (3, 2), order="F"),
    lambda x: np.zeros_like(x, shape=(1,)),
    lambda x: np.where(x > 0, x, 1.0),
    lambda x: np.vecdot(x, x, axis=0),
    lambda x: np.add.reduce(x),
    lambda x: x ** np.round(x),
    lambda x: np.array([-2.0, 0.0, 2.0]) ** (x * 0 + 2),
]
numbers = st.floats(0.2, 3).flatmap(lambda size: st.sampled_from([size, -size]))
arrays = st.lists(numbers, min_size=6, max_size=6).map(lambda entries: np.reshape(entries, (2, 3)))
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def recorded(function, x):
    def weighed(x):
        result = function(x)
        return (result * np.cos(np.arange(result.size)).reshape(result.shape)).sum(), {"result": result}

    program = Program(weighed, [x.shape])
    gradient = program.run([x], np.float64)[1]
    return program.value("result"), gradient, lambda x: weighed(x)[0]


def assert_agrees(function, x, slopes=True):
    with np.errstate(all="ignore"):
        found, gradient, total = recorded(function, x)
        expected = function(x)
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    if slopes and np.isfinite(expected).all():
        direction = np.sin(np.arange(1.0, 7.0))
        up, down = (total(x + step * direction.reshape(2, 3)) for step in (1e-6, -1e-6))
        assert gradient @ direction == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-5 * (1 + abs(up)))


def test_every_listed_function_is_tried():
    assert traced._REARRANGING.keys() <= CALLS.keys()


@pytest.mark.parametrize("name", UFUNCS)
@quick
@given(arrays, arrays)
def test_a_ufunc_agrees(name, x, other):
    ufunc = UFUNCS[name]
    operands = [] if ufunc.nin == 1 else [other.T if name == "matmul" else other]
    is_smooth = name != "greater" and (name != "maximum" or np.abs(x - other).min() > 1e-4)
    x = np.abs(x) if name == "gammaln" else x  # which has poles among the negative numbers
    assert_agrees(lambda x: ufunc(x, *operands), x, is_smooth)
    for keywords in UFUNC_KEYWORDS:
        with pytest.raises(TypeError):
            recorded(lambda x: ufunc(x, *operands, **keywords), x)  # noqa: B023


@quick
@given(arrays)
def test_the_other_functions_agree(x):
    for functions in CALLS.values():
        for function in functions:
            assert_agrees(function, x)


@pytest.mark.parametrize("function", MAY_RAISE)
def test_what_cannot_be_recorded_raises(function):
    with pytest.raises(TypeError, match="tape"):
        recorded(function, np.ones((2, 3)))
