"""Reading the rows that update a fit, and adding them to its data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.append import NoNewValues, appended
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.later import later_rows
from hamst_pymc.data.variables import Data, aligned, matching_columns, naming
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.mean.covariates import with_summed_size
from hamst_pymc.model.variable_options import by_variable
from hamst_pymc.prediction.given_covariates import refuse_unknown_names
from hamst_pymc.runtime.types import Keywords


def _longer_panel(design: Design, source: Any, reading: Keywords) -> Panel:
    panel = design.panel
    rows = with_summed_size(later_rows(panel, source, reading), design.options)
    refuse_unknown_names(panel, design.options, [*rows.covariates, *rows.categories])
    if design.options.n_variables > 1:  # a site may have taken its name from another variable's network
        columns = matching_columns(panel, rows)
        rows = replace(rows, sites=pd.Index(np.where(columns < 0, rows.sites.astype(object), panel.sites[columns])))
    return appended(panel, rows)


def with_new_rows(design: BaseDesign, new_rows: Any, reading: Keywords) -> Data:
    """Return the data of a ``design`` with ``new_rows``: one source for all its variables, or a dict of sources."""
    if design.members[0].variable is None:
        return _longer_panel(design.members[0].design, new_rows, reading)
    variables = [str(member.variable) for member in design.members]
    if isinstance(new_rows, Panel) and len(variables) > 1:
        raise TypeError(f"A panel is of one variable. Say which, with a dict such as {{{variables[0]!r}: panel}}.")
    sources = by_variable("new_rows", new_rows, variables)
    panels = {}
    refusals = []
    for variable, member in zip(variables, design.members, strict=True):
        panels[variable] = member.design.panel
        own = {
            key: value.get(variable) if isinstance(value, Mapping) and key != "where" else value
            for key, value in reading.items()
        }
        try:
            with naming(variable):
                if variable in sources:
                    panels[variable] = _longer_panel(member.design, sources[variable], own)
        except NoNewValues as refusal:
            refusals.append(refusal)
    if len(refusals) == len(sources):
        raise refusals[0] if refusals else ValueError("new_rows is empty. Give rows of one or more variables.")
    return aligned(panels)
