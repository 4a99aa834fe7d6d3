"""Made-up data with the columns of common downloads, for the tests and for the manual's recipes."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import pdist, squareform


def _rows(times):
    sites = pd.DataFrame({"k": [1, 2, 3], "lon": [-121.1, -121.9, -120.4], "lat": [37.2, 37.6, 36.9]})
    rows = pd.DataFrame({"time": times}).merge(sites, how="cross")
    return rows.assign(value=np.random.default_rng(0).gamma(9, size=len(rows)).round(1))


def _days():
    return _rows(pd.date_range("2021-03-10", periods=12))


def epa_download():
    """The daily file of EPA's download tool, with two instruments at each site."""
    rows = pd.concat([_days().assign(poc=1), _days().assign(poc=3, value=lambda rows: rows["value"] + 0.4)])
    columns = {
        "Date": rows["time"].dt.strftime("%m/%d/%Y"),
        "Source": "AQS",
        "Site ID": "06001000" + rows["k"].astype(str),
        "POC": rows["poc"],
        "Daily Mean PM2.5 Concentration": rows["value"],
        "Units": "ug/m3 LC",
        "Daily AQI Value": (4 * rows["value"]).round(),
        "Local Site Name": "Site " + rows["k"].astype(str),
        "AQS Parameter Code": 88101,
        "Site Latitude": rows["lat"],
        "Site Longitude": rows["lon"],
    }
    return pd.DataFrame(columns)


def epa_archive():
    """The daily file of EPA's yearly archives, whose site numbers repeat between counties."""
    rows = pd.concat([_days().assign(poc=poc, duration=kind) for poc, kind in ((1, "24 HOUR"), (3, "1 HOUR"))])
    columns = {
        "State Code": "06",
        "County Code": "01" + rows["k"].astype(str),
        "Site Num": "0007",
        "Parameter Code": 88101,
        "POC": rows["poc"],
        "Latitude": rows["lat"],
        "Longitude": rows["lon"],
        "Sample Duration": rows["duration"],
        "Date Local": rows["time"].dt.strftime("%Y-%m-%d"),
        "Units of Measure": "Micrograms/cubic meter (LC)",
        "Arithmetic Mean": rows["value"],
        "1st Max Hour": rows["k"] + 5,
        "Date of Last Change": "2022-01-05",
    }
    return pd.DataFrame(columns)


def openaq():
    hours = _rows(pd.date_range("2021-03-01", periods=6 * 24, freq="h", tz="Etc/GMT+8"))
    rows = pd.concat([hours.assign(parameter="o3", unit="ppm"), hours.assign(parameter="pm25", unit="µg/m³")])
    times = {
        "datetimeUtc": rows["time"].dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "datetimeLocal": rows.pop("time").dt.strftime("%Y-%m-%dT%H:%M:%S-08:00"),
    }
    return rows.assign(location_id=10 + rows.pop("k"), **times).rename(columns={"lon": "longitude", "lat": "latitude"})


def write_downloads(folder):
    epa_download().to_csv(folder / "epa_daily.csv", index=False)
    openaq().to_csv(folder / "openaq.csv.gz", index=False)
    rows = _days().rename(columns={"lon": "LONGITUDE", "lat": "LATITUDE", "time": "DATE", "value": "TMAX"})
    rows = rows.assign(STATION="USC0004000" + rows.pop("k").astype(str), PRCP=(rows["TMAX"] - 9).clip(0).round(1))
    (folder / "ghcn").mkdir()
    for name, own in rows.groupby("STATION"):
        own.to_csv(folder / "ghcn" / f"{name}.csv", index=False)
    axes = {"valid_time": pd.date_range("2021-03-01", periods=48, freq="h"), "latitude": [50, 51], "longitude": [7, 8]}
    grid = xr.DataArray(np.random.default_rng(0).normal(280, 2, (48, 2, 2)), axes)
    xr.Dataset({"t2m": grid, "sp": 350 * grid}).to_netcdf(folder / "era5.nc")
    rows = _rows(pd.date_range("2019-01-05", periods=8, freq="3MS"))
    wells, days = "MW-" + rows["k"].astype(str), rows["time"] + pd.to_timedelta(3 * rows["k"], "D")
    results = rows["value"].astype(object).mask(rows["value"] < 7, "<7").mask(rows["value"] < 6, "ND")
    table = pd.DataFrame({"Well ID": wells, "Sample Date": days, "Analyte": "Zinc", "Result": results, "MDL": 6})
    pd.concat([table, table.assign(Analyte="Lead")]).to_excel(
        folder / "laboratory.xlsx", sheet_name="Results", index=False
    )
    rows.assign(well=wells)[["well", "lon", "lat"]].drop_duplicates().to_csv(folder / "wells.csv", index=False)


def station_rows(times, n_sites=5, lon=None, lat=None, sd=1.0):
    """A long table of an autoregression round 20, at sites near 11 E, 51 N."""
    rng = np.random.default_rng(0)
    if lon is None:
        lon, lat = (start + rng.uniform(0, 2, n_sites).round(3) for start in (10, 50))
    sites = pd.DataFrame({"site": [f"s{k}" for k in range(len(lon))], "lon": lon, "lat": lat})
    apart = squareform(pdist(sites[["lon", "lat"]]))
    noise = rng.multivariate_normal(
        np.zeros(len(lon)), np.exp(-apart / apart.max()) + 0.05 * np.eye(len(lon)), len(times)
    )
    values = 20 + sd * lfilter([1.0], [1.0, -0.6], noise, axis=0)
    return pd.DataFrame({"time": times}).merge(sites, how="cross").assign(value=values.ravel())


def days(count):
    return pd.date_range("2021-01-01", periods=count)
