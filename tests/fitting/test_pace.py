from itertools import count
from types import SimpleNamespace

import pytest
from support import quick_fit

from hamst_pymc.fitting import pace


@pytest.mark.parametrize(("seconds", "said"), [(4.0, True), (0.1, False)])
def test_a_long_fit_says_so_before_its_first_draw_and_names_the_quick_method(panel, monkeypatch, caplog, seconds, said):
    monkeypatch.setattr(pace, "time", SimpleNamespace(perf_counter=count(step=seconds).__next__))
    at_each_draw = []
    quick_fit(panel, chains=1, callback=lambda **_: at_each_draw.append(caplog.text))
    assert ("about 8 minutes" in at_each_draw[0] and "method='laplace'" in at_each_draw[0]) == said
    assert caplog.text.count("Sampling will take") == said
