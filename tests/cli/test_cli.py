import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import field_table, long_table, small_panel

import hamst_pymc as hamst
from hamst_pymc.cli import main

pytestmark = pytest.mark.filterwarnings("default::hamst_pymc.ConvergenceWarning")
QUICK = ["--method", "laplace", "--draws", "50"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table(small_panel().values, small_panel().coords).replace({"s00": "=1+1"}).to_csv("data.csv", index=False)
    (tmp_path / "new.csv").write_text("site,x,y\nhere,0.5,0.5\n")
    return tmp_path


@pytest.mark.slow
def test_from_a_file_to_tidy_tables(folder, capsys):
    assert (
        main(
            [
                "fit",
                "data.csv",
                "-o",
                "fit.nc",
                "--draws",
                "30",
                "--tune",
                "30",
                "--cores",
                "1",
                "--seed",
                "1",
                "--strict",
            ]
        )
        == 3
    )
    assert "hamst: warning: The fit has not converged" in capsys.readouterr().err
    assert main(["forecast", "fit.nc", "--steps", "2", "--seed", "1", "--level", "0.8"]) == 0
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(forecast) == ["site", "x", "y", "time", "mean", "median", "lower", "upper"]
    assert forecast["site"][0] == "'=1+1"
    with pytest.warns(hamst.ConvergenceWarning):
        expected = hamst.load("fit.nc").forecast(2, random_seed=1)["y"].quantile(0.9, ["chain", "draw"])
    np.testing.assert_allclose(forecast["upper"], expected.T.to_numpy().ravel())
    assert (
        main(["impute", "fit.nc", "-o", "filled.csv"])
        == main(["predict", "fit.nc", "new.csv", "--steps", "1", "-o", "map.csv"])
        == 0
    )
    filled = pd.read_csv("filled.csv")
    assert (filled["observed"] == (filled["lower"] == filled["upper"])).all() and filled["mean"].notna().all()
    assert list(pd.read_csv("map.csv")["time"]) == list(range(31))


@pytest.mark.slow
def test_each_part_has_a_flag(folder):
    assert (
        main(["fit", "data.csv", "-o", "a.nc", "--no-transport", "--no-site-noise", "--smoothness", "1.5", *QUICK]) == 0
    )
    assert main(["fit", "data.csv", "-o", "b.nc", "--variant", "gp", "--tails", "--smoothness", "learned", *QUICK]) == 0
    names = [set(xr.load_dataset(path, group="posterior").data_vars) for path in ("a.nc", "b.nc")]
    assert [found & {"transport", "site_nugget", "power", "dof"} for found in names] == [{"dof"}, {"power", "dof"}]


@pytest.mark.slow
def test_counts_with_a_formula_and_a_printout_that_leads_with_the_answer(folder, capsys):
    table = pd.read_csv("data.csv").eval("time = time + 1951").assign(people=100)
    table.assign(value=np.exp(table["value"] - 9).round()).to_csv("counts.csv", index=False)
    model = ["--family", "poisson", "--exposure", "people", "--formula", "(trend | site)", *QUICK]
    assert main(["fit", "counts.csv", "-o", "fit.nc", "--seed", "1", *model]) == 0
    printed = capsys.readouterr().out
    assert printed.index("negative binomial regression") < printed.index("log rate per year") and "alpha" not in printed
    assert main(["forecast", "fit.nc", "--seed", "1"]) == 0
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert (forecast["lower"] % 1 == 0).all() and forecast["rate_median"].between(0.002, 0.2).all()
    assert main(["fit", "counts.csv", "-o", "fit.nc", "--parameters", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert printed.index("--family poisson") < printed.index("alpha")


@pytest.mark.slow
def test_compare(folder, capsys):
    assert main(["compare", "data.csv", "--held-out-sites", "s01", "-o", "table.csv", *QUICK]) == 0
    assert "pooled AR(1)" in capsys.readouterr().out
    assert main(["compare", "data.csv", "--models", "gp", "--draws", "10", "--tune", "10", "--cores", "1"]) == 0
    assert "The fit of gp: The fit has not converged" in capsys.readouterr().err
    assert set(pd.read_csv("table.csv")["task"]) == {"forecast", "sites"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -o fit.nc", "no file absent.csv"),
        ("fit data.csv -o data.csv", "overwrite an input"),
        ("fit data.csv -o nowhere/fit.nc", "Cannot write"),
        ("fit data.csv -o fit.nc --value rain", "no column 'rain'"),
        ("forecast data.csv", "not NetCDF"),
        ("impute fit.nc --level 95", "between 0 and 1"),
    ],
)
def test_errors_take_one_line(folder, capsys, arguments, message):
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("hamst: error: ") and message in line


@pytest.mark.slow
def test_a_wrong_flag_exits_with_2():
    result = subprocess.run([sys.executable, "-m", "hamst_pymc", "fit", "--bogus"], capture_output=True, text=True)
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1


@pytest.mark.slow
def test_demo(folder, capsys):
    assert main(["demo", *QUICK]) == 0
    forecasts, sites = capsys.readouterr().out.split("The held-out sites:")
    assert "ridge VAR" in forecasts and float(sites.splitlines()[2].split()[1]) < 0.35 and "neighbours" in sites
    assert (folder / "hamst_demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--family negative_binomial --formula lag(a)+(1|crew)+offset(log(b))",
        "--transform 0.25 --error b --deformation",
        "--transform learned --censored-below 9",
    ],
)
def test_the_families_powers_and_terms_have_flags(flags, folder, capsys):
    table = field_table(range(25), 5).round({"value": 0}).assign(crew=np.resize(["A", "B", "C"], 125))
    table[table["time"] < 24].to_csv("data.csv", index=False)
    table[table["time"] == 24].assign(crew="new").drop(columns="value").to_csv("next.csv", index=False)
    assert main(["fit", "data.csv", "--value", "value", "-o", "fit.nc", *QUICK, *flags.split()]) == 0
    capsys.readouterr()
    covariates = ["--covariates", "next.csv"] if "formula" in flags else []
    assert main(["forecast", "fit.nc", "--seed", "1", *covariates]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["median"].between(5, 18).all()
