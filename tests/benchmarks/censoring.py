"""What modelling censored values gains: python censoring.py ozone | rain | heavy"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import real_panel

import hamst_pymc as hamst
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import mixture_draws
from hamst_pymc.studies.generators import as_panel

NAMES = ["cMAXTMP", "WDSP", "RH"]


def effects(panel, **options):
    """Return draws of the mean root at the covariates' means over all cells, and of their effects per unit."""
    fit = hamst.fit(
        panel,
        transform="sqrt",
        covariates=NAMES,
        chains=1,
        draws=400,
        tune=150,
        random_seed=1,
        progressbar=False,
        **options,
    )
    posterior, about = fit.idata["posterior"], fit.idata.attrs
    seen = ~np.isnan(panel.values)
    centres, sds = np.array(
        [(panel.covariates[name][seen].mean(), panel.covariates[name][seen].std()) for name in NAMES]
    ).T
    slopes = about["scale"] * posterior["coefficient"].to_numpy()[0] / sds
    shift = np.array([panel.covariates[name].mean() for name in NAMES]) - centres
    level = about["centre"] + about["scale"] * posterior["intercept"].to_numpy()[0] + slopes @ shift
    return pd.DataFrame(np.column_stack([level, slopes]), columns=["intercept", *NAMES])


def ozone():
    panel = real_panel("ny_ozone")
    limit = np.nanquantile(panel.values, 0.3)
    low, whole = panel.values <= limit, effects(panel)
    fits = {
        "censored": effects(panel, censored_below=limit),
        "half the limit": effects(replace(panel, values=np.where(low, limit / 2, panel.values))),
        "dropped": effects(replace(panel, values=np.where(low, np.nan, panel.values))),
    }
    print("Shifts of the posterior means, in the uncensored fit's sds")
    print(pd.DataFrame({name: (draws.mean() - whole.mean()) / whole.std() for name, draws in fits.items()}).T.round(2))


def rain():
    rng = np.random.default_rng(0)
    coords, params = (
        rng.random((10, 2)),
        hamst.Parameters(alpha=0.7, beta=0.3, sigma2=0.1, field_y=0.4, nugget_y=0.1, field_x=0.3, nugget_x=0.05),
    )
    roots = hamst.simulate(coords, 1200, params, rng)["y"].to_numpy() + np.linspace(-0.6, 0.2, 10)
    panel = as_panel(np.maximum(roots, 0) ** 2, coords)
    for method, keywords in (("laplace", {}), ("sample", {"chains": 1, "tune": 150})):
        fit = hamst.fit(
            panel.isel(time=slice(200)),
            transform="sqrt",
            censored_below=0,
            method=method,
            draws=200,
            random_seed=1,
            progressbar=False,
            **keywords,
        )
        laws = laws_of_fit(fit, panel, 200, 1, 50)
        chance = (mixture_draws(laws.mean, laws.variance, "sqrt", laws.scaled_part, laws.dof) == 0).mean(axis=0).ravel()
        table = pd.DataFrame({"forecast": chance, "happened": panel.values[200:].ravel() == 0})
        print(f"{method}: least draw {fit.forecast(30, progressbar=False)['y'].min().item()}")
        print(table.groupby(pd.cut(chance, np.linspace(0, 1, 6), include_lowest=True)).mean().round(3).T, flush=True)


def heavy(n_panels=50, effect=0.5):
    """Count the 90% intervals that cover an effect, when nearly all values of 8 sites × 60 times are censored."""
    params = hamst.Parameters(alpha=0.5, beta=0.5, sigma2=0.1, field_y=0.4, nugget_y=0.1, field_x=0.1, nugget_x=0.03)
    for share in (0.9, 0.95):
        rows = []
        for seed in range(n_panels):
            rng = np.random.default_rng(seed)
            coords, dose = rng.random((8, 2)), rng.normal(size=(60, 8))
            values = hamst.simulate(coords, 80, params, rng)["y"].to_numpy()[20:] + effect * dose
            panel, limit = replace(as_panel(values, coords), covariates={"dose": dose}), np.quantile(values, share)
            settings = {"method": "laplace", "draws": 200, "random_seed": 1, "progressbar": False}
            fit = hamst.fit(panel, censored_below=limit, covariates="dose", **settings)
            found, rival = fit.effects(0.9).loc["dose"], np.polyfit(dose.ravel(), values.clip(limit).ravel(), 1)[0]
            rows.append(
                [found["lower"] < effect < found["upper"], "cannot be trusted" in repr(fit), found["mean"], rival]
            )
        covered, flagged, mean, rival = np.mean(rows, axis=0)
        print(
            f"{share:.0%} censored: {covered * n_panels:.0f} of {n_panels} cover, {flagged * n_panels:.0f} say "
            f"that they cannot be trusted; the mean estimate is {mean:.2f}, "
            f"and that of least squares at the limit {rival:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    {"ozone": ozone, "rain": rain, "heavy": heavy}[sys.argv[1]]()
