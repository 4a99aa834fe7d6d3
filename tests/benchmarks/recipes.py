"""Run the manual's recipes on the real panels, and save the first one's map: python recipes.py FIGURE"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from common import DATA, timed

if __name__ == "__main__":
    figure, page = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[2] / "docs" / "recipes.md"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        shutil.copy(DATA / "alaska_annual.csv", "alaska.csv")
        pd.read_csv(DATA / "ny_ozone.csv").iloc[:, :5].to_csv("ozone.csv", index=False)
        months = pd.read_csv(DATA / "alaska_monthly.csv").query("time >= '2013'").iloc[:, :5]
        last = months["time"] == months["time"].max()
        months[~last].to_csv("monthly.csv", index=False)
        months[last].to_csv("latest.csv", index=False)
        names = {}
        for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)):
            print(f"block {index}: {timed(lambda code=code: exec(code, names))[1]:.0f} s", flush=True)
            if index == 0:
                plt.savefig(figure, dpi=150, bbox_inches="tight")
