"""Beijing's next day under each transform: python powers.py TRANSFORM[,TRANSFORM ...] [KEYWORD=VALUE ...]"""

import sys
import warnings

from common import beijing, keywords_from

import hamst_pymc as hamst

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    options = {"method": "laplace", "season": "year", "train": 366, "random_seed": 1, "baseline": "ridge VAR"}
    for transform in sys.argv[1].split(","):
        table = hamst.backtest(
            beijing("pm25", 731), {transform: keywords_from(sys.argv[2:])}, transform=transform, **options
        )
        shown = table[table["model"].isin([transform, "ridge VAR"])]
        print(shown.filter(regex="model|^log_score$|^crps|coverage|width").round(3).to_string(index=False), flush=True)
        print(*table["problems"])
