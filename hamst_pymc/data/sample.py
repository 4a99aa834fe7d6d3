"""Real data to try the library on."""

from pathlib import Path

import numpy as np
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.read import read_panel


def load_sea_temperatures() -> Panel:
    """Load monthly sea surface temperatures of the equatorial Pacific, from April 2006 to September 2010.

    The data are the Met Office's OSTIA analysis, from the package iris-sample-data (the extra ``demo``).

    Returns
    -------
    Panel
        54 months at 36 grid cells, in °C.
    """
    try:
        import iris_sample_data
    except ImportError as error:
        raise ImportError("The sample data is an optional extra. Run: pip install iris-sample-data") from error
    with xr.open_dataset(
        Path(iris_sample_data.path) / "ostia_monthly.nc", engine="h5netcdf", decode_timedelta=False
    ) as data:
        kelvin = data["surface_temperature"].reset_coords(drop=True)
        cells = kelvin.sel(longitude=np.arange(170, 270, 8.5), latitude=[-4, 0, 4], method="nearest").load()
    table = (cells.astype(float) - 273.15).to_dataframe("sea surface temperature").reset_index()
    table["time"] = table["time"].to_numpy().astype("datetime64[M]")
    lon, lat = table["longitude"].round().astype(int), table["latitude"].round().astype(int)
    table["site"] = lon.astype(str) + "E " + lat.abs().astype(str) + np.where(lat < 0, "S", "N")
    return read_panel(table, units="°C")
