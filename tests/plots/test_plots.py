import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import quick_fit

import hamst_pymc as hamst
from hamst_pymc import plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sea():
    panel = hamst.load_sea_temperatures().isel(site=slice(0, None, 4))
    fit = quick_fit(panel.isel(time=slice(-4)), potential="persistent", method="laplace")
    return panel, fit, fit.forecast(4, random_seed=1)


@pytest.mark.slow
def test_each_plot_draws_on_the_given_axes_with_the_users_labels(sea):
    panel, fit, forecast = sea
    grid = pd.DataFrame([(lon, lat) for lon in (-179, 175, 200) for lat in (-3, 0, 3)], columns=["lon", "lat"])
    mapped = fit.predict(grid, times=["2008-01"], draws=10)
    labelled = [
        lambda ax: plots.density(forecast, truth=panel, ax=ax),
        lambda ax: plots.density(forecast, site=panel.sites[1], truth=panel, ax=ax),
        lambda ax: plots.fan(forecast, truth=panel, ax=ax),
        lambda ax: plots.sites(panel, time="2008-01", names=True, ax=ax),
        lambda ax: plots.prediction_map(mapped, statistic="sd", panel=panel, ax=ax),
        lambda ax: plots.prediction_map(forecast, ax=ax),
        lambda ax: plots.potential(fit, force=True, truth=np.sin, ax=ax),
        lambda ax: plots.phase(fit.impute(draws=5), ax=ax),
        lambda ax: plots.stationarity(panel, ax=ax),
        lambda ax: plots.quantiles(panel, ax=ax),
    ]
    others = [
        lambda ax: plots.density(forecast, var="x", truth=np.zeros((4, 9)), ax=ax),
        lambda ax: plots.pit(forecast, panel, ax=ax),
        lambda ax: plots.shares(fit, ax=ax),
        lambda ax: plots.gaps(panel, ax=ax),
        lambda ax: plots.recursive_stationarity(panel, ax=ax),
        lambda ax: plots.lagged_correlation(panel, ax=ax),
    ]
    for draw in labelled + others:
        figure, ax = plt.subplots()
        assert draw(ax) is ax and ax.has_data()
        figure.canvas.draw()
        assert draw in others or any(
            "°C" in own.get_xlabel() + own.get_ylabel() for own in [*figure.axes, *ax.child_axes]
        )
        assert ax.get_legend() is None or not ax.get_legend().get_window_extent().overlaps(ax.bbox.padded(-1))


def test_the_plots_show_the_right_numbers(sea, fitted):
    panel, _, forecast = sea
    median, series, observed, held_out = plots.fan(forecast, panel.sites[2], truth=panel, history=3).lines
    np.testing.assert_allclose(median.get_ydata(), forecast["y"][..., 2].median(["chain", "draw"]))
    for line, rows in ((series, slice(-7, None)), (observed, slice(-7, -4)), (held_out, slice(-4, None))):
        np.testing.assert_allclose(line.get_ydata(), panel.values[rows, 2])
    too_high = plots.pit(forecast, panel.values[-4:] + 50, bins=4).containers[0]
    assert list(too_high.datavalues) == [0, 0, 0, 4]
    assert plots.shares(fitted).containers[-1].datavalues.sum() == pytest.approx(100, abs=12)
    with pytest.raises(ValueError, match="not one site"):
        plots.fan(forecast, "Atlantis")
