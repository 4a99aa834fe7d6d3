"""Processor seconds to read a long CSV file: python reading.py. To compare releases, run it under each."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hamst_pymc as hamst

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"site": [f"S{i:03}" for i in range(100)], "lon": rng.random(100).round(4), "lat": rng.random(100).round(4)}
    )
    with tempfile.TemporaryDirectory() as folder:
        for n_times in (1_000, 10_000):
            table = sites.merge(pd.DataFrame({"time": pd.date_range("1990-01-01", periods=n_times)}), how="cross")
            table.assign(value=rng.normal(10, 2, len(table)).round(2)).to_csv(Path(folder) / "data.csv", index=False)
            start = time.process_time()
            hamst.read_panel(Path(folder) / "data.csv")
            print(f"{len(table):,} rows: {time.process_time() - start:.2f} s", flush=True)
