"""The default beside patterns=False after a short record: python short_records.py [FIRST_ROW]

Each fit sees 22, 40 or 60 times, and forecasts the 30 that follow one step ahead.
"""

import sys
import warnings

from common import real_panel

import hamst_pymc as hamst

PANELS = {"sst40": {}, "noaa_tmax": {}, "alaska_monthly": {"season": "year"}}
MODELS = {"without": {"patterns": False}, "default": {}}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hamst.ConvergenceWarning)
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    for name, options in PANELS.items():
        for train in (22, 40, 60):
            panel = real_panel(name).isel(time=slice(first, first + train + 30))
            table = hamst.backtest(
                panel, MODELS, train=train, method="laplace", draws=100, quiet=True, random_seed=1, **options
            )
            ours = table.set_index("model").loc["default"]
            print(
                f"{name}, {train} times: log score {ours['log_score_diff']:+.3f} ± {ours['log_score_diff_se']:.3f}, "
                f"CRPS {ours['crps_diff'] / ours['crps']:+.1%} ± {ours['crps_diff_se'] / ours['crps']:.1%}",
                flush=True,
            )
