"""Smallest ESS a second on the paper-sized panel: our sampler, two uses of nutpie, and Laplace."""

import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from common import mixing, paper_sized, peak_gb, timed

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.graph.joint_density import log_joint_graph
from hamst_pymc.model.graph.ops import log_marginal
from hamst_pymc.model.options import Options, every_part

PLAIN = every_part(False)


def plain_model(panel, collapsed):
    """The model without its parts, with non-centred fields, and either our filter or an explicit momentum."""
    design = Design(panel, Options(**PLAIN))
    with pm.Model() as model:
        unknowns = design.unknowns
        p = {name: prior.register(name, unknowns.shape(name), None) for name, prior in unknowns.priors.items()}
        for field in unknowns.fields:
            p[field.modes] = pt.sqrt(field.variances(p)) * pm.Normal(field.modes, shape=field.basis.shape[1])
        p |= {name: pm.Deterministic(name, value) for name, value in unknowns.derived(p, pt).items()}
        anomalies = (design.values - design.centre) / design.scale - design.mean.fitted.evaluate(p, pt)
        system = design.equations.system(p, design.process.layout, pt)
        if collapsed:
            pm.Potential("y", log_marginal(system, anomalies)[0])
        else:
            pm.Potential("y and x", log_joint_graph(system, anomalies, pm.Flat("x", shape=design.values.shape)))
    return model


def report(name, idata, seconds):
    ess, rhat = mixing(idata)
    print(f"{name}: {seconds:.0f} s, ESS {ess:.1f}, R-hat {rhat:.3f}, {ess / seconds:.4f} a second", flush=True)
    return ess / seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    panel = paper_sized()
    hamst.fit(panel.isel(time=slice(9)), draws=9, tune=9, cores=1, progressbar=False)  # loads the kernels
    fit, seconds = timed(lambda: hamst.fit(panel, random_seed=1, progressbar=False, **PLAIN))
    ours = report("hamst.fit", fit.idata, seconds)
    quick = timed(lambda: hamst.fit(panel, random_seed=1, method="laplace", **PLAIN))[1]
    print(f"peak {peak_gb():.2f} GB; Laplace {quick:.1f} s, {seconds / quick:.0f} times faster", flush=True)
    for name, collapsed, settings in (
        ("nutpie, plain PyMC", False, {"tune": 200, "draws": 200, "maxdepth": 6}),
        ("nutpie, our filter", True, {"tune": 300, "draws": 500}),
    ):
        compiled = nutpie.compile_pymc_model(plain_model(panel, collapsed))  # not timed
        run = lambda: nutpie.sample(compiled, chains=2, cores=2, seed=1, progress_bar=False, **settings)  # noqa: B023, E731
        print(f"  ratio {np.round(ours / report(name, *timed(run)), 1)}", flush=True)
