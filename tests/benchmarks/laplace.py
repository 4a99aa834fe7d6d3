"""Laplace's method against sampling on five small splits: python laplace.py [FOLDER]

With a folder, the sampled fits are kept there and used again.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import paper_sized, real_panel, timed

import hamst_pymc as hamst
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.evaluation.scores import mixture_draws, summed_scores
from hamst_pymc.studies.real import SPLITS

MEAN = ("intercept", "trend", "season", "coefficient")


def splits():
    yield "paper-sized", real_panel("sst40").isel(time=slice(135), site=slice(30)), len(paper_sized().times), {}
    for name in ("alaska_annual", "ny_ozone", "irish_wind", "sst40"):
        train, total, options = SPLITS[name]
        yield name, real_panel(name).isel(time=slice(total)), train, options


def sampled(name, training, options):
    path = Path(sys.argv[1]) / f"{name}.nc" if sys.argv[1:] else None
    if path and path.exists():
        return hamst.load(path)
    fit = hamst.fit(training, draws=1500, store_momentum=False, random_seed=1, progressbar=False, **options)
    if path:
        fit.save(path)
    return fit


def scores(fit, panel, train):
    laws = laws_of_fit(fit, panel, train, 1, 100)
    draws = mixture_draws(laws.mean[:, 0], laws.variance[:, 0], laws.transform, laws.scaled_part[:, 0], laws.dof)
    sums, terms = summed_scores(draws, panel.values[train:]), laws.log_density[:, 0]
    return (np.logaddexp.reduce(terms) - np.log(len(terms))).sum() / sums["n"], sums["crps"] / sums["n"]


def errors(quick, exact, name):
    """Return each entry's error in the mean, in sampled sds, and the ratio of the central 90% intervals."""
    ours, theirs = (fit.idata["posterior"][name].to_numpy() for fit in (quick, exact))
    widths = [np.ptp(np.quantile(values, [0.05, 0.95], axis=(0, 1)), axis=0) for values in (ours, theirs)]
    shifts = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / theirs.std(axis=(0, 1))
    return pd.DataFrame({"shift": np.ravel(shifts), "width": np.ravel(widths[0] / widths[1])}, [name] * shifts.size)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    for name, panel, train, options in splits():
        training = panel.isel(time=slice(train))
        exact = sampled(name, training, options)
        quick, seconds = timed(
            partial(hamst.fit, training, method="laplace", random_seed=1, progressbar=False, **options)
        )
        (log_score, crps), (its_log_score, its_crps) = (scores(fit, panel, train) for fit in (quick, exact))
        print(f"{name}, {seconds:.1f} s: log score {log_score - its_log_score:+.3f}, CRPS {crps / its_crps - 1:+.1%}")
        for title, names in (("mean", set(MEAN)), ("others", set(exact.var_names) - set(MEAN))):
            found = pd.concat([errors(quick, exact, own) for own in names & set(exact.var_names)])
            shifts, widths = found["shift"], found["width"]
            print(
                f"  {title}: means off by up to {shifts.max():.2f} sds ({shifts.idxmax()}), widths from "
                f"{widths.min():.2f} ({widths.idxmin()}) to {widths.max():.2f} ({widths.idxmax()}); "
                f"{((shifts > 0.7) | ~widths.between(0.7, 1.4)).sum()} of {len(found)} are off by more than 0.7 or 1.4"
            )
        about = quick.idata["sample_stats"].attrs
        print(
            f"  Pareto k {about['pareto_k']:.1f}, expected loss {about['score_loss']:.4f}; {quick.problems}", flush=True
        )
