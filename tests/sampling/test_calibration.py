"""Geweke's test: alternating sweeps of the sampler with fresh data must leave the prior unchanged."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from support import default_steps, interpreted, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.fitting.fit_step import FitStep, Plan
from hamst_pymc.fitting.start import prepared
from hamst_pymc.model.graph.assembly import stand_in_model
from hamst_pymc.model.graph.inspection import design_of
from hamst_pymc.model.options import every_part
from hamst_pymc.model.priors.distributions import InverseGamma, LogitNormal, LogNormal, Normal
from hamst_pymc.numerics.kernels.potential import force_covariance
from hamst_pymc.sampling.target import Target

pytestmark = pytest.mark.slow
LIMIT = 4.5  # Monte Carlo standard errors, over about a hundred statistics
SWEEPS = 1200


class PapersMomentumStep(hamst.MomentumStep):
    """Takes the paper's conditional of x_t, which is only its transition density."""

    def update(self, point):
        changes, stats = super().update(point)
        p, values = self.read(point | changes)
        s, x = self.design.system(p, values), changes["x"]
        for t in range(1, len(x)):
            k = force_covariance(values[t - 1 : t + 1].ravel(), values[t - 1 : t + 1].ravel(), s.eta)
            weights = np.kron([s.alpha, 1.0], np.eye(x.shape[1]))
            x[t] = self.rng.multivariate_normal(s.alpha**2 * x[t - 1], s.strength * weights @ k @ weights.T + s.noise_x)
        return changes, stats


def tiny_panel(censored=False, counted=False):
    panel = simulated_panel(3, 6, level=0.0)
    values = np.arange(18.0).reshape(6, 3) % 4 if counted else panel.values.copy()
    values[0, 0] = values[2, 1] = values[3, 1] = values[-2:, 2] = np.nan
    limits = np.full(values.shape, np.nan)
    limits[[0, 2, 3, 5], [0, 1, 1, 2]] = 0.8, 0.3, -0.6, 0.2
    if counted:
        limits = np.where(limits > 0.25, 3.0, np.nan)
    errors = {"sd": np.tile([0.0, 0.5, 1.5], (6, 1))}
    return replace(panel, values=values, limits=limits if censored else None, above=limits < 0, covariates=errors)


def tiny_model(censored=False, **options):
    """Narrow priors, which keep the chain's autocorrelation short and the test sharp."""
    priors = {
        "intercept": Normal(0, 0.2),
        "eta": LogNormal(0, 0.4),
        "ridge": LogNormal(-1, 0.4),
        "beta": LogitNormal(-0.5, 0.5),
    }
    priors |= {"sigma2" if options.get("variant") == "paper" else "noise": InverseGamma(12, 10)}
    priors |= dict.fromkeys(["site_effect_smooth_sd", "site_effect_rough_sd"], LogNormal(-2, 0.4))
    if options.get("family") == "negative_binomial":
        priors["dispersion"] = LogNormal(0.5, 0.7)
    if "exposure" in options:
        del priors["eta"]  # by default, counts have no potential
    if options.get("potential"):
        priors |= dict.fromkeys(["force_smooth_sd", "force_rough_sd"], LogNormal(-1, 0.3))
    if options.get("variant") == "gp":
        priors = {"intercept": Normal(0, 0.2), "variance": LogNormal(0, 0.4)}
        priors |= dict.fromkeys(["site_effect_smooth_sd", "site_effect_rough_sd"], LogNormal(-2, 0.4))
    if options.get("tails"):
        priors |= {"dof": LogNormal(2.0, 0.3), "transport": Normal(0, 0.2), "volatility": Normal(0, 0.5)}
    with interpreted():
        return hamst.build_model(
            tiny_panel(censored, "family" in options), standardize=False, priors=priors, **every_part(False) | options
        )


def tiny_joint_model(counted=False, **options):
    """Two variables at partly different sites. With narrow priors, as above."""
    first, second = tiny_panel(), tiny_panel(counted=counted)
    second = replace(second, values=second.values[::-1].copy(), coords=second.coords + np.outer([0, 0, 1], [0.3, 0.2]))
    priors = {"intercept": Normal(0, 0.2), "ridge": LogNormal(-1, 0.4), "beta": LogitNormal(-0.5, 0.5)}
    priors |= {"noise": InverseGamma(12, 10), "regional_variance": LogNormal(-1.5, 0.4)}
    priors |= dict.fromkeys(["site_effect_smooth_sd", "site_effect_rough_sd"], LogNormal(-1, 0.4))
    priors |= dict.fromkeys(["lag", "regional_lag"], Normal(0, 0.25))
    priors["link"] = Normal(0.6, 0.4)
    options = every_part(False) | {"mass": "constant", "family": {"b": "poisson"} if counted else "gaussian"} | options
    with interpreted():
        return hamst.build_model({"a": first, "b": second}, standardize=False, priors=priors, **options)


def statistics(step, point):
    anomalies = step.read(point)[1]
    hidden = np.tanh(np.append(anomalies[step.design.missing], point.get("x", [])))
    main = np.concatenate(
        [np.ravel(point[key]) for name, key in step.keys.items() if name not in ("x", "y_unobserved")]
    )
    links = (
        [np.tanh(anomalies[1:] * point["x"][:-1]).mean(), np.tanh(anomalies[2, 1] * anomalies[2, 0])]
        if "x" in point
        else []
    )
    family = step.design.family  # without these, a sampler that ignored its likelihood would pass
    readings = (family.readings - 1.5 * family.discrete)[family.indirect]
    if len(step.design.members) > 1:
        together = np.tanh([anomalies[:, 0] * anomalies[:, 3], np.roll(anomalies[:, 0], 1) * anomalies[:, 3]]).mean(1)
        links = [*links, *(together * [point["link"][0], point["lag"][0]])]
    links = [*links, *np.tanh(anomalies[family.indirect] * readings)]
    if "dispersion" in step.keys:
        links.append(np.ravel(point[step.keys["dispersion"]])[0] * np.mean(readings < -1))
    return np.concatenate([main, main**2, hidden, hidden**2, links])


def largest_z(model, momentum_step=None, steps=None):
    design, rng = design_of(model), np.random.default_rng(0)
    families = [member.design.family for member in design.members]
    sides, limits = (np.hstack([getattr(own, name) for own in families]) for name in ("sides", "limits"))
    counted = np.hstack([np.full(own.sides.shape, own.discrete) for own in families])
    steps = steps or default_steps(model)
    steps = [momentum_step(model=model) if momentum_step and step.name == "momentum" else step for step in steps]
    collapsed = next(step for step in steps if step.name == "collapsed")
    collapsed.path_length = 1.8
    sweep, reader, observed = pm.step_methods.CompoundStep(steps), steps[0], ~design.missing
    n_sweeps = SWEEPS * (2 if design.options.potential == "persistent" else 1)  # whose force mixes slowly
    sweep.setup_chain(rng, 0, n_sweeps)
    with interpreted():
        point = model.initial_point()
        rvs = [rv for rv in model.free_RVs if rv.name not in ("x", "y_unobserved")]
        transforms = [model.rvs_to_transforms[rv] for rv in rvs]
        forward = [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in zip(rvs, transforms, strict=True)]
        prior = pm.draw(forward, SWEEPS * (6 if sides.any() else 1), random_seed=1)

    def fresh_readings(member, values, p):
        family, own = member.design.family, values[:, member.columns]
        return family.draw(own, member.own(p), rng) if family.indirect.any() else own

    def with_fresh_data(point, tries=10_000):
        """Everything is conditional on the censored cells lying beyond their limits."""
        p = reader.read(point)[0]
        family = design.family
        for _ in range(tries):
            unknown = np.full(observed.shape[1], -1)
            anomalies, x = design.process.draw(design.process.inputs(p), np.zeros(observed.shape), unknown, rng)
            values = design.from_anomalies(anomalies, p)
            readings = np.hstack([fresh_readings(member, values, p) for member in design.members])
            if not np.any(sides * (np.where(counted, readings, values) - limits) > 0):
                break
        else:
            return None
        design.values[observed] = values[observed]
        redrawn = design.indirect & (sides == 0)
        family.readings[redrawn] = readings[redrawn]
        return point | {"y_unobserved": values[~observed]} | ({"x": x} if "x" in point else {})

    independent, chain = [], []
    for draw in zip(*prior, strict=True):
        drawn = {reader.keys[rv.name]: np.asarray(value) for rv, value in zip(rvs, draw, strict=True)}
        if fresh := with_fresh_data(point | drawn, 1):
            point = fresh
            independent.append(statistics(reader, point))
    for _ in range(n_sweeps):
        point = sweep.step(with_fresh_data(point))[0]
        chain.append(statistics(reader, point))
    independent, chain = np.array(independent), np.array(chain)
    assert array_stats.ess(chain[None], chain_axis=0, draw_axis=1).min() > 50, (
        "the chain must move for the test to count"
    )
    error = np.hypot(
        array_stats.mcse(chain[None], chain_axis=0, draw_axis=1), independent.std(axis=0) / np.sqrt(len(independent))
    )
    return np.abs((chain.mean(axis=0) - independent.mean(axis=0)) / error).max()


MODELS = {
    "no parts": {},
    "paper": {"variant": "paper"},
    "persistent": {"potential": "persistent"},
    "gp": {"variant": "gp"},
    "every part": every_part(True) | {"regional_noise": True},
    "censored": {"censored": True, "transport": True},
    "poisson": {"family": "poisson", "exposure": 2.0},
    "negative binomial": {"family": "negative_binomial", "exposure": 2.0},
    "censored counts": {"family": "negative_binomial", "exposure": 2.0, "censored": True},
    "known errors": {"error": "sd", "transport": True},
    "binomial": {"family": "binomial", "trials": 4, "potential_kernel": "matern52"},
    "gp with every part": {"variant": "gp", **every_part(True)},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_sampler_leaves_the_joint_distribution_unchanged(name):
    assert largest_z(tiny_model(**MODELS[name])) < LIMIT


@pytest.mark.parametrize("options", [{"volatility": True, "potential": "transient"}, {"counted": True}], ids=str)
def test_so_it_does_for_several_variables(options):
    assert largest_z(tiny_joint_model(**options)) < LIMIT


def test_so_does_the_step_of_a_fit_whose_model_has_no_momentum():
    design = design_of(tiny_model(**every_part(True)))
    with interpreted():
        model = stand_in_model(design, for_chains=True)
    start = prepared(target := Target(design), 1, for_chains=True)
    target.single_paths = True
    step = FitStep(Plan(target, start, extra_trajectories=1), model=model)
    step.alone = False  # the fresh data move the point too
    assert largest_z(model, steps=[step]) < LIMIT


def test_the_papers_conditional_fails_that_test():
    assert largest_z(tiny_model(variant="paper"), PapersMomentumStep) > 2 * LIMIT


def test_posterior_moments_agree_with_nuts_on_the_joint_density():
    model = tiny_model()
    settings = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        nuts = pm.sample(300, tune=200, step=pm.NUTS(target_accept=0.9), **settings)["posterior"]
        with interpreted():
            ours = pm.sample(500, tune=100, **settings)["posterior"]
    for name in (rv.name for rv in model.free_RVs):
        centre = ours[name].to_numpy().mean(axis=(0, 1))
        for transform in (np.tanh, lambda values: np.tanh(values) ** 2):
            pair = [transform(posterior[name].to_numpy() - centre) for posterior in (ours, nuts)]
            error = np.hypot(*(array_stats.mcse(values, chain_axis=0, draw_axis=1) for values in pair))
            assert np.all(np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1))) < LIMIT * error), name
