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
    for build in (unchanged, with_a_potential, with_a_hyperprior):
        pm.sample(5, tune=5, model=build(panel), quiet=True, compute_convergence_checks=False)  # compiles
        rates, rhats = [], []
        for seed in (1, 2):
            settings = {"model": build(panel), "chains": 2, "cores": 2, "random_seed": seed, "quiet": True}
            idata, seconds = timed(lambda own=settings: pm.sample(1000, compute_convergence_checks=False, **own))
            ess, rhat = mixing(idata)
            rates, rhats = [*rates, f"{ess:.0f} in {seconds:.0f} s is {ess / seconds:.1f}"], [*rhats, rhat]
        print(f"{build.__name__}: ESS {'; '.join(rates)} a second; R-hat {max(rhats):.3f}")
