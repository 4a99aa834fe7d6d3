"""One test for each undocumented interface that the package leans on, so that an upgrade names what it broke."""

import inspect
from copy import copy

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.backends.base import _choose_chains
from pymc.progress_bar import MCMCProgressBarManager
from pymc.sampling import mcmc
from pymc.step_methods.state import WithSamplingState
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from hamst_pymc.model.graph import pymc_internals as internals
from hamst_pymc.model.graph.ops import KalmanFilter
from hamst_pymc.numerics.kernels import compiled, dense, linking
from hamst_pymc.numerics.kernels.simd import load, store


def test_pymc_keeps_a_steps_state_in__state_class():
    assert "_state_class" in inspect.getsource(WithSamplingState)
    assert "rng" in internals.dataclass_state(type("State", (internals.StepMethodState,), {})).__dataclass_fields__


@pytest.mark.parametrize("name", ["_progressbar_config", "_make_progressbar_update_functions"])
def test_pymcs_progress_bar_calls(name):
    assert name in inspect.getsource(MCMCProgressBarManager) and name in vars(internals.Step)


def test_pymc_builds_steps_in_instantiate_steppers_from_step_kwargs():
    class Claiming:
        name = "claiming"

        def __init__(self, **_):
            self.claimed = internals.claim_nuts_keywords()

    step = mcmc.instantiate_steppers(None, [], {Claiming: [1]}, step_kwargs={"nuts": {"a": 1}}, initial_point={})
    assert step.claimed == {"a": 1}


def test_pymc_asks_for_competence_in_assign_step_methods_with_its_model():
    seen = []

    class Asking(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            seen.append(internals.model_being_assigned())
            return pm.Slice.competence(var, has_grad)

    with pm.Model() as model:
        pm.Normal("a")
    mcmc.assign_step_methods(model, methods=[Asking])
    assert seen == [model]


def test_pymc_makes_a_class_for_each_custom_dists_op():
    first, second = (pm.CustomDist.dist(random=np.zeros).owner.op for _ in range(2))
    assert type(first) is not type(second)


def test_pymcs_error_when_there_are_no_draws():
    with pytest.raises(ValueError, match=f"^{internals.NO_DRAWS}"):
        _choose_chains([[]], 0)


def test_pymcs_ndarray_trace_takes_a_function():
    with pm.Model() as model:
        pm.Normal("a")
    trace = copy(internals.FunctionTrace.of(model, lambda a: [a + 1], {"a": ()}))
    trace.setup(1, 0)
    trace.record({"a": np.array(2.0)}, in_warmup=False)
    assert trace.get_values("a") == [3.0]


def test_pymcs_rv_type_and_distribution_dist():
    gamma = internals.distribution_from("Gamma", [2.0, 0.25])
    assert internals.distribution_name(gamma.owner.op) == "Gamma"
    assert [value.data for value in gamma.owner.op.dist_params(gamma.owner)] == [2.0, 0.25]


def test_pymcs_rvs_in_graph_and_get_value_vars_from_user_vars():
    with pm.Model() as model:
        a = pm.HalfNormal("a")
    assert internals.rvs_in_graph([a + 1]) and not internals.rvs_in_graph([pt.ones(2)])
    assert internals.get_value_vars_from_user_vars([a], model)[0].name == "a_log__"


def test_pymcs_transformed_conditional_logp_needs_only_a_terms_ancestors():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread")
        terms = [pm.Gamma("rate", 2, spread), pm.Potential("small", -spread)]
        pm.Normal("other")
    inputs, point = model.value_vars, [np.array(0.3), np.array(-0.4), np.array(1.0)]
    for ours, term in zip(internals.log_densities(model, terms), terms, strict=True):
        both = pytensor.function(inputs, [ours, model.logp([term])], mode="FAST_COMPILE", on_unused_input="ignore")
        np.testing.assert_allclose(*both(*point))


def test_pytensors_numba_cache_key_follows_an_ops_props():
    changed = KalmanFilter()
    changed.source = "other"
    assert len({numba_funcify_and_cache_key(op, node=None)[1] for op in (KalmanFilter(), changed)} - {None}) == 2


def test_numba_names_its_cache_after___qualname__():
    assert compiled.SOURCE_KEY in dense.padded_size.outer._cache._impl.filename_base


def test_numbas_get_call_template_spares_literal_integers():
    literal = numba.types.IntegerLiteral(3)
    inner = dense.padded_size.inner
    inner.get_call_template((literal,), {})
    assert (literal,) not in inner.signatures and inner.signatures


def test_numbas_pipeline_takes_a_library_that_makes_no_machine_code():
    padded_size = dense.padded_size
    assert numba.njit(lambda size: padded_size(size) + 1)(9) == 17
    libraries = [result.library for result in padded_size.inner.overloads.values()]
    assert libraries and all(isinstance(library, linking._Unoptimised) for library in libraries)


def test_numbas__nrt_option_leaves_a_leaf_without_reference_counts():
    with pytest.raises(Exception, match=r"NRT required|Only accept returning"):
        compiled.leaf(lambda size: np.empty(size)[1:])(3)


def test_numbas_cgutils_and_make_array_address_a_row():
    matrix = np.arange(16.0).reshape(2, 8)
    numba.njit(lambda matrix: store(matrix, 0, 0, load(matrix, 1, 0)))(matrix)
    np.testing.assert_array_equal(matrix[0], np.arange(8, 16))
