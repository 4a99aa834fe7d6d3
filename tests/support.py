"""Small data sets and shortcuts that several test files share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor

import hamst_pymc as hamst
from hamst_pymc.model.graph.inspection import only_process
from hamst_pymc.model.graph.interpreter import INTERPRETED
from hamst_pymc.model.options import every_part
from hamst_pymc.sampling.steps.base import step_names
from hamst_pymc.sampling.steps.registry import STEPS
from hamst_pymc.sampling.target import Target

TESTS = Path(__file__).parent
INPUTS = TESTS / "inputs"
PLAIN = every_part(False)  # quicker, for tests of what does not depend on the model
SPATIAL = hamst.Parameters(
    alpha=0.7, beta=0.3, sigma2=0.3, eta=0.5, field_y=0.4, nugget_y=0.08, field_x=0.2, nugget_x=0.05, ridge=0.2
)


def interpreted():
    """Spare a test the compilation of PyMC's graphs."""
    return pytensor.config.change_flags(mode=INTERPRETED)


def long_table(values, coords, times=None, axes=("x", "y")):
    n_times, n_sites = values.shape
    return pd.DataFrame(
        {
            "site": np.tile([f"s{i:02}" for i in range(n_sites)], n_times),
            axes[0]: np.tile(coords[:, 0], n_times),
            axes[1]: np.tile(coords[:, 1], n_times),
            "time": np.repeat(np.arange(n_times) if times is None else times, n_sites),
            "value": values.ravel(),
        }
    )


def simulated_panel(n_sites=6, n_times=30, seed=0, params=SPATIAL, times=None, level=10.0):
    rng = np.random.default_rng(seed)
    coords = rng.random((n_sites, 2))
    values = level + hamst.simulate(coords, n_times, params, rng, times=times)["y"].to_numpy()
    table = long_table(values, coords, times).assign(wind=rng.normal(size=values.size))
    return hamst.read_panel(table.assign(elev=np.tile(rng.normal(size=n_sites), n_times)))


def with_every_kind_of_gap(panel):
    """A cell, a run, a late start, an early end, two whole times (one the first) and a whole site."""
    values = panel.values.copy()
    values[5, 0] = values[8:11, 1] = values[:3, 2] = values[-3:, 3] = values[[0, 14]] = values[:, -1] = np.nan
    return replace(panel, values=values)


def small_panel():
    return with_every_kind_of_gap(simulated_panel())


def quick_fit(panel, **keywords):
    """A fit that is too short to pass its checks, and is not expected to."""
    defaults = {"draws": 40, "tune": 15, "cores": 1, "progressbar": False, "random_seed": 1}
    if keywords.get("method") == "laplace":
        del defaults["tune"]
    elif "collapsed" not in keywords and keywords.get("draws", 40) == 40:
        defaults["collapsed"] = {"path_length": 1.0}
    return hamst.fit(panel, compute_convergence_checks=False, **defaults | keywords)


def random_position(design, seed=0):
    target, rng = Target(design), np.random.default_rng(seed)
    centre = target.coordinates.centres
    position = np.append(target.coordinates.pack(centre), np.zeros(design.gaps.sum())) + 0.3 * rng.normal(
        size=target.size
    )
    p = design.parameters(target.coordinates.unpack(position)[0])
    target.retune(p)
    return target, position


def read(prefix, **options):
    return hamst.read_panel(next(INPUTS.glob(f"{prefix}_*")), **options)


def pooled(variable):
    return variable.to_numpy().reshape(-1, *variable.shape[2:])


def assert_mean(draws, expected, limit=4.5):
    """Independent ``draws`` (draw, ...) have this mean, within Monte Carlo error."""
    z = (draws.mean(axis=0) - expected) / (draws.std(axis=0, ddof=1) / np.sqrt(len(draws)) + 1e-12)
    assert np.abs(z).max() < limit


def assert_same_moments(first, second):
    """Two sets of independent draws share their first two moments, within Monte Carlo error."""
    centre = first.mean(axis=0)
    for power in (1, 2):
        assert_mean((first - centre) ** power - (second - centre) ** power, 0.0)


def field_table(times, n_sites=8, seed=0):
    """A stationary field with level 10, sd 1 and a memory of 0.6 a row, and two covariates that have no effect."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 100, (n_sites, 2))
    apart = np.linalg.norm(coords[:, None] - coords, axis=-1)
    noise = rng.multivariate_normal(np.zeros(n_sites), 0.85 * np.exp(-apart / 50) + 0.15 * np.eye(n_sites), len(times))
    for row in range(1, len(times)):
        noise[row] = 0.6 * noise[row - 1] + 0.8 * noise[row]
    table = long_table(10 + noise, coords, times)
    return table.assign(a=rng.uniform(1, 2, len(table)), b=rng.uniform(1, 2, len(table)))


def laplace_fit(data, **keywords):
    panel = data if isinstance(data, hamst.Panel) else hamst.read_panel(data, value="value")
    return quick_fit(panel, **{"method": "laplace", "draws": 100} | keywords)


def default_steps(model):
    """The steps that pm.sample would pick, without the gradient graph that it builds to pick them."""
    needed = set(step_names(only_process(model)).values())
    return [step(model=model) for step in STEPS if step.name in needed]
