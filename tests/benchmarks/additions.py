"""What a modeller's additions cost: python additions.py [mean [METHOD]]

Without an argument, the slowest parameter's effective draws a second on six sites. With "mean", the seconds of a fit of
the paper-sized panel with a nonlinear mean of three parameters, beside those of the plain fit.
"""

import sys
from dataclasses import replace

import numpy as np
import pymc as pm
from common import mixing, paper_sized, timed

import hamst_pymc as hamst


def unchanged(panel):
    return hamst.build_model(panel)


def with_a_potential(panel):
    with hamst.build_model(panel) as model:
        pm.Potential("little memory", -2 * model["beta"] ** 2)
    return model


def with_a_hyperprior(panel):
    with pm.Model():
        return hamst.build_model(panel, priors={"eta": pm.LogNormal.dist(pm.Normal("middle", -1, 0.7), 0.7)})


def with_a_travelling_season(panel):
    with pm.Model() as model:
        amplitude, peak, delay = pm.LogNormal("amplitude", 0, 0.5), pm.Normal("peak", 4, 2), pm.Normal("delay", 0, 0.05)

        def season(cells):
            month, west = cells["time"].dt.month.values[:, None], 270 - cells["lon"].values
            return amplitude * pm.math.cos(2 * np.pi * (month - peak - delay * west) / 12)

        hamst.build_model(panel, mean=season)
    return model


def with_a_dose(panel):
    dose = np.random.default_rng(0).uniform(0, 10, panel.values.shape)
    dosed = replace(panel, values=panel.values + 2 / (1 + (3 / dose) ** 2), covariates={"dose": dose})
    with pm.Model() as model:
        top, half, power = pm.HalfNormal("top", 5), pm.LogNormal("half", 1, 1), pm.LogNormal("steepness", 0, 0.7)
        hamst.build_model(dosed, mean=lambda cells: top / (1 + (half / cells["dose"].values) ** power))
    return model


def with_a_shift(panel):
    """A gradual shift at an unknown date, which these data do not have, and which the drift can mimic."""
    with pm.Model() as model:
        height, rate, middle = pm.Normal("height", 0, 1), pm.LogNormal("rate", -1, 0.5), pm.Normal("middle", 30, 15)

        def sigmoid(cells):
            steps = np.searchsorted(panel.times, cells["time"].values)[:, None]
            return height * pm.math.sigmoid(rate * (steps - middle))

        hamst.build_model(panel, mean=sigmoid)
    return model


def plain(panel):
    return panel


def time_a_mean():
    panel, means = paper_sized(), (plain, with_a_dose, with_a_travelling_season, with_a_shift)
    for build in means:  # PyTensor compiles each graph once on a machine
        seconds = timed(lambda b=build: hamst.fit(b(panel), method="laplace", quiet=True))[1]
        print(f"first fit {build.__name__}: {seconds:.1f} s", flush=True)
    for method in sys.argv[2:] or ("laplace", "sample"):
        for build in means:
            fit, seconds = timed(lambda b=build, m=method: hamst.fit(b(panel), method=m, random_seed=1, quiet=True))
            draws = fit.idata["posterior"].sizes["draw"]
            print(
                f"{method} {build.__name__}: {seconds:.1f} s, {draws} draws, {len(fit.problems)} problems", flush=True
            )


def time_the_steps():
    panel = hamst.load_sea_temperatures().isel(site=slice(6))
    for build in (unchanged, with_a_potential, with_a_hyperprior):
        pm.sample(5, tune=5, model=build(panel), quiet=True, compute_convergence_checks=False)  # compiles
        rates, rhats = [], []
        for seed in (1, 2):
            settings = {"model": build(panel), "chains": 2, "cores": 2, "random_seed": seed, "quiet": True}
            idata, seconds = timed(lambda own=settings: pm.sample(1000, compute_convergence_checks=False, **own))
            ess, rhat = mixing(idata)
            rates, rhats = [*rates, f"{ess:.0f} in {seconds:.0f} s is {ess / seconds:.1f}"], [*rhats, rhat]
        print(f"{build.__name__}: ESS {'; '.join(rates)} a second; R-hat {max(rhats):.3f}")


if __name__ == "__main__":
    time_a_mean() if sys.argv[1:] else time_the_steps()
