"""An ablation of the sampler: python devices.py [PANEL,PANEL ...] [DEVICE,DEVICE ...]

Three seeds give three chains. A figure is the processor's seconds for 400 effective draws, by the mean ESS of the three
slowest variables, since the least alone is noisier. A device is skipped on a panel where it does not act.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from unittest.mock import Mock, patch

import numpy as np
import xarray as xr
from networks import CASES

from hamst_pymc.fitting.chains import run_chains
from hamst_pymc.fitting.checks.convergence import Mixing
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options, model_keywords
from hamst_pymc.model.parts import site_noise
from hamst_pymc.numerics.rotation import Rotation
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.sampling import adaptation, target
from hamst_pymc.sampling.coordinates import charts, moving_chart, variance_shares, vector
from hamst_pymc.sampling.gaps import unknown_cells
from hamst_pymc.sampling.steps import collapsed

PANELS = ["paper-sized", "ozone-split", "alaska_annual", "sample", "third-day"]
TUNE, DRAWS = 100, 250
WITHOUT = {
    "nothing": nullcontext,
    "splits": lambda: patch.object(vector, "Splits", lambda *_: None),
    "straightening": lambda: patch.multiple(
        vector.Straightening, to_pymc=lambda *_: 0.0, from_pymc=lambda _, values: values, retune=lambda *_: None
    ),
    "warps": lambda: patch.object(variance_shares, "_MOST_WARP", 0.0),
    "visibility": lambda: patch.object(site_noise, "_nuggets_share", None),
    "retries": lambda: patch.object(adaptation, "_RETRIES", 0),
    "velocity": lambda: patch.object(collapsed, "Adaptation", partial(adaptation.Adaptation, kept=0.0)),
    "single": lambda: patch.object(target, "LEAST_WORK", np.inf),
    "steering": lambda: patch.object(unknown_cells, "_STEERED_SHARE", np.inf),
    "widening": lambda: patch.object(moving_chart.MovingFieldChart, "_widened", lambda _, normals, power=1: normals),
    "rotation": lambda: patch.object(charts, "Rotation", Mock(return_value=Rotation(), onto=lambda _: Rotation())),
}
ONLY_ON = {"steering": ["alaska_annual", "third-day", "outages"], "widening": ["third-day", "outages"]}


def chain(name, device, seed):
    moments, settings = [], {"chains": 1, "cores": 1, "tune": TUNE, "draws": DRAWS, "progressbar": False}
    settings["callback"] = lambda **_: moments.append(time.process_time())
    with WITHOUT[device](), one_blas_thread():
        options = {key: value for key, value in CASES[name][1].items() if key in model_keywords()}
        design = Design(CASES[name][0](), Options(**options))
        groups = run_chains(design, np.random.default_rng(seed), None, settings)[0]
    return groups["posterior"], moments[-1] - moments[-DRAWS], groups["sample_stats"]["n_steps"].sum()


if __name__ == "__main__":
    names = sys.argv[1].split(",") if sys.argv[1:] else PANELS
    devices = sys.argv[2].split(",") if sys.argv[2:] else WITHOUT
    jobs = [(name, device) for name in names for device in devices if name in ONLY_ON.get(device, names)]
    with ProcessPoolExecutor(2) as executor:
        futures = [[executor.submit(chain, *job, seed) for seed in (1, 2, 3)] for job in jobs]
        for (name, device), own in zip(jobs, futures, strict=True):
            posteriors, seconds, gradients = zip(*(future.result() for future in own), strict=True)
            mixing = Mixing(xr.concat(posteriors, "chain"))
            slowest = mixing.ess.nsmallest(3)
            print(
                f"{name} without {device}: {400 * sum(seconds) / slowest.mean():.0f} s and "
                f"{400 * sum(gradients) / slowest.mean():.0f} gradients; ESS {slowest.round().to_dict()}, median "
                f"{mixing.ess.median():.0f}; R-hat of the gaps and shocks {mixing.transient_rhat.max():.3f}",
                flush=True,
            )
