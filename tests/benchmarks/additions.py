"""The slowest parameter's effective draws a second on six sites, with and without additions to the model."""

import pymc as pm
from common import mixing, timed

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


if __name__ == "__main__":
    panel = hamst.load_sea_temperatures().isel(site=slice(6))
    pm.sample(5, tune=5, model=unchanged(panel), quiet=True, compute_convergence_checks=False)  # compiles
    for build in (unchanged, with_a_potential, with_a_hyperprior):
        settings = {"model": build(panel), "chains": 2, "random_seed": 1, "compute_convergence_checks": False}
        idata, seconds = timed(lambda settings=settings: pm.sample(1000, quiet=True, **settings))
        ess, rhat = mixing(idata)
        print(f"{build.__name__}: {seconds:.0f} s, ESS {ess:.0f}, R-hat {rhat:.3f}, {ess / seconds:.1f} a second")
