"""The sd of a mean over 1° × 1° of ny_ozone, drawn in chunks and as one dense draw: python areas.py [FIGURE]"""

import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import real_panel
from matplotlib.figure import Figure

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.prediction import extension

DAY = 3  # an early one, since a dense draw is slow, and must take in each day up to it


def all_at_once(fitted, places, exact):
    return [Block(len(fitted) + np.arange(len(places)), np.arange(len(fitted)))]


def maps(fit, side):
    places = pd.DataFrame((np.argwhere(np.ones((side, side))) + 0.5) / side + (-76, 42), columns=["lon", "lat"])
    drawn = fit.predict(places, times=[fit.panel.times[DAY]], random_seed=side, progressbar=False)["y"]
    return drawn.to_numpy().reshape(-1, side, side)


if __name__ == "__main__":
    panel = real_panel("ny_ozone")
    fit = hamst.fit(
        panel, transform="sqrt", method="laplace", draws=600, random_seed=1, compute_convergence_checks=False
    )
    in_blocks = hamst.Fit(Design(panel, Options(transform="sqrt", block_size=8)), fit.idata)
    for side in (5, 10, 20):
        drawn = {"chunks": maps(fit, side), "blocks": maps(in_blocks, side)}
        with patch.object(extension, "ordered_chunks", all_at_once):
            drawn["dense"] = maps(fit, side)
        for name, values in drawn.items():
            # A seam is a pair of adjacent cells whose difference is far larger than the usual pair's.
            steps = np.concatenate([np.abs(np.diff(values, axis=axis)).mean(axis=0).ravel() for axis in (1, 2)])
            sd, seam = values.mean(axis=(1, 2)).std(), steps.max() / np.median(steps)
            print(
                f"{side**2} cells, {name}: sd {sd:.2f} ppb, step {steps.mean():.2f}, largest over median {seam:.2f}",
                flush=True,
            )
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for ax, (name, values) in zip(figure.subplots(1, 3), drawn.items(), strict=True):
        ax.imshow(values[0].T, origin="lower")
        ax.set_title(name)
    for path in sys.argv[1:]:
        figure.savefig(path)
