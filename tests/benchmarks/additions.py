"""What a modeller's additions cost: python additions.py [mean]

Without an argument, the slowest parameter's effective draws a second on six sites. With "mean", the seconds of a fit of
the paper-sized panel with a nonlinear mean of three parameters, beside those of the plain fit.
"""

import sys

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


def with_a_mean(panel):
    with pm.Model() as model:
        height, rate, middle = pm.Normal("height", 0, 1), pm.LogNormal("rate", -1, 0.5), pm.Normal("middle", 30, 15)

        def sigmoid(cells):
            steps = np.searchsorted(panel.times, cells["time"].values)[:, None]
            return height * pm.math.sigmoid(rate * (steps - middle))

        hamst.build_model(panel, mean=sigmoid)
    return model


def time_a_mean():
    panel = paper_sized()
    for method in ("laplace", "sample"):
        for name, build in (("plain", lambda own: own), ("own mean", with_a_mean)):
            runs = [
                timed(lambda b=build, m=method, s=seed: hamst.fit(b(panel), method=m, random_seed=s, quiet=True))
                for seed in (1, 2)
            ]
            print(method, name, [f"{seconds:.1f} s, {len(fit.problems)} problems" for fit, seconds in runs], flush=True)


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
    time_a_mean() if sys.argv[1:] == ["mean"] else time_the_steps()
