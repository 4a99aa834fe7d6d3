"""Five folds of sites in each panel's first 90 times, against the like GP: python new_places.py [PANEL ...]"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

from common import real_panel

import hamst_pymc as hamst
from hamst_pymc.studies.real import MODELS, SPLITS

RIVALS = {name: MODELS[name] for name in ("default", "GP with parts")}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    for name in sys.argv[1:] or SPLITS:
        # Ninety days hold no yearly season.
        options = {key: value for key, value in SPLITS[name][2].items() if key != "season" or "monthly" in name}
        options |= {"method": "laplace", "draws": 100, "random_seed": 1, "quiet": True}
        with ProcessPoolExecutor() as executor:
            panel = real_panel(name).isel(time=slice(90))
            table = hamst.backtest(panel, RIVALS, horizons=(), site_folds=5, executor=executor, **options)
        rows = table.set_index("model").loc[[*RIVALS, "inverse distance"]]
        print(name, rows[["crps", "crps_diff_se", "coverage"]], flush=True)
