"""Weekly influenza in 140 districts, a week ahead: python flu.py FAMILY[,FAMILY] [KEYWORD=VALUE ...]"""

import sys
import warnings

import pandas as pd
from common import DATA, keywords_from, timed

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    panel = hamst.read_panel(pd.read_csv(DATA / "german_flu.csv.gz"), value="value")
    models = {family: {"family": family} | keywords_from(sys.argv[2:]) for family in sys.argv[1].split(",")}
    options = {"family": "poisson", "exposure": "pop_frac", "season": 52, "method": "laplace", "draws": 100}
    table, seconds = timed(lambda: hamst.backtest(panel, models, train=312, random_seed=1, **options))
    print(table.filter(regex="model|^log_score|^crps|coverage").round(4).to_string(index=False))
    print(f"{seconds:.0f} s", *table["problems"])
