"""A fit as one NetCDF file: its DataTree, plus a group ``panel`` that holds the data and the options.

With several variables, ``panel`` holds the options that they share, and has a numbered group like that for each.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.calendar import Calendar
from hamst_pymc.data.panel import Category, Panel, has_data
from hamst_pymc.data.reading import Reading
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.checks import given_masses
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import with_own_modes
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.joint_design import JointDesign, shared_space
from hamst_pymc.model.options import SWITCHES, Options
from hamst_pymc.model.parts.lags import LAGS
from hamst_pymc.model.parts.links import LINKS
from hamst_pymc.model.priors.distributions import Prior
from hamst_pymc.model.priors.given import UnsavedPrior, from_json, to_json
from hamst_pymc.model.space.positions import Space
from hamst_pymc.model.values.copies import fitted_sites
from hamst_pymc.runtime.files import replacing
from hamst_pymc.runtime.types import Array, Keywords

FORMAT_VERSION = 4
_VERSION_KEY = "hamst_format_version"
_OTHER_MODEL = "{path} was fitted with another model than this: they differ in their {what}. Build it as it was."


def _stated(options: Options, priors: Mapping[str, Prior | Array]) -> Keywords:
    """Record every choice as it was resolved, so that a later change of defaults cannot alter a saved fit."""
    return vars(options) | {"priors": {name: to_json(prior) for name, prior in priors.items()}, "by_variable": {}}


def _as_json(description: Keywords) -> str:
    return json.dumps(description, default=lambda value: value.tolist())


def _describe(design: Design) -> str:
    panel = design.panel
    options = _stated(design.options, design.unknowns.as_stated)
    if own_mean := design.options.own_mean:
        options["own_mean"] = {"covariates": own_mean.covariates, "guess": own_mean.guess}
    if not isinstance(options["mass"], str | int | float):
        options["mass"] = given_masses(options["mass"], panel.sites)
    calendar = asdict(panel.calendar)
    if isinstance(calendar["origin"], pd.Timestamp):
        calendar["origin"] = calendar["origin"].isoformat()
    about = {
        "geographic": panel.geographic,
        "name": panel.name,
        "units": panel.units,
        "covariates": list(panel.covariates),
        "categories": {name: category.levels for name, category in panel.categories.items()},
        "totals": list(panel.totals),
        "notes": panel.notes,
        "reading": panel.reading and panel.reading.to_json(),
        "fitted_times": design.n_fitted_times,
    }
    return _as_json({"options": options, "calendar": calendar, **about})


def _panel_group(design: Design) -> xr.Dataset:
    panel = design.panel
    # Covariates are numbered, since a user's name need not be valid in NetCDF.
    variables: dict[str, Any] = {
        f"covariate_{i}": (("time", "site"), v) for i, v in enumerate(panel.covariates.values())
    }
    variables |= {"value": (("time", "site"), panel.values), "position": (("site", "axis"), panel.coords)}
    variables |= {f"category_{i}": (("time", "site"), c.codes) for i, c in enumerate(panel.categories.values())}
    variables |= {f"total_{i}": (("time", "site"), totals) for i, totals in enumerate(panel.totals.values())}
    if panel.limits is not None:
        variables |= {"limit": (("time", "site"), panel.limits)}
    if panel.above is not None:
        variables |= {"above": (("time", "site"), panel.above.astype(np.int8))}
    outliers = np.zeros(panel.values.shape, dtype=np.int8)
    outliers[:, design.fitted] = design.set_aside
    variables["wild"] = (("time", "site"), outliers)
    if design.options.own_mean:  # by which the function is recognised
        variables["own_mean"] = (("time", "fitted_site"), design.offset)
    if design.base is not None:  # the values that an update put in gaps of the fitted times
        late = np.zeros_like(outliers)
        late[: design.n_fitted_times] = has_data(panel)[: design.n_fitted_times] & ~has_data(design.base.panel)
        variables["late"] = (("time", "site"), late)
    coords = {"time": panel.times.to_numpy(), "site": panel.sites.to_numpy()}
    return xr.Dataset(variables, coords, {"description": _describe(design)})


def write(path: str | PathLike[str], design: BaseDesign, idata: xr.DataTree) -> None:
    """Write to a temporary file beside ``path``, then rename it, so that a failure loses nothing."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it, or save elsewhere.")
    tree = idata.copy()
    if isinstance(design, Design):
        tree["panel"] = _panel_group(design)
    else:
        links = {name: prior for name, prior in design.unknowns.as_stated.items() if name in (*LINKS, *LAGS)}
        tree["panel"] = xr.Dataset(attrs={"description": _as_json({"options": _stated(design.options, links)})})
        for number, member in enumerate(design.members):
            tree[f"panel/{number}"] = _panel_group(member.design)
    tree.attrs = {**idata.attrs, _VERSION_KEY: FORMAT_VERSION}
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def _with_code(options: Keywords, given: BaseDesign | None, path: str | PathLike[str]) -> dict[str, Any]:
    """Return saved ``options`` with the code that a file cannot hold, taken from the design of the ``given`` model."""
    saved = options.get("own_mean")
    if given is None:
        if saved:
            raise ValueError(
                f"{path} was fitted with a mean of your own, and code is never saved. "
                "Build the model again, and pass it: hamst.load(path, model=model)."
            )
        return options
    own_mean = given.options.own_mean
    theirs = (set(own_mean.inputs), set(own_mean.covariates)) if own_mean else None
    ours = (set(saved["guess"]), set(saved["covariates"])) if saved else None
    if theirs != ours or set(given.options.added) != set(options.get("added", ())):
        raise ValueError(_OTHER_MODEL.format(path=path, what="variables"))
    priors = {
        name: given.unknowns.as_stated.get(name, prior) if isinstance(prior, UnsavedPrior) else prior
        for name, prior in options["priors"].items()
    }
    if own_mean and saved:
        own_mean = replace(own_mean, guess={name: np.array(value) for name, value in saved["guess"].items()})
    return options | {"priors": priors, "own_mean": own_mean}


def _opened(path: str | PathLike[str]) -> tuple[xr.DataTree, int]:
    """Return a saved fit's groups, and its format."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not NetCDF. Copy it again, or fit and save again."
        ) from error
    version = tree.attrs.pop(_VERSION_KEY, None)
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, newer than this release's {FORMAT_VERSION}. Upgrade hamst_pymc."
        )
    if version is None or not {"panel", "posterior"} <= set(tree.children):
        raise ValueError(f"{path} is not a saved fit. Write one with fit.save, or read data with hamst.read_panel.")
    return tree, version


def _saved_panel(group: xr.Dataset) -> Panel:
    about = json.loads(group.attrs["description"])
    calendar = Calendar(**about["calendar"])
    if calendar.unit != "number":
        calendar = replace(calendar, origin=pd.Timestamp(calendar.origin))
    sites = group["site"].to_numpy()
    return Panel(
        group["value"].to_numpy(),
        pd.Index(group["time"].to_numpy()),
        pd.Index(sites) if sites.dtype.kind in "iu" else pd.Index(sites.astype(object), dtype=object),
        group["position"].to_numpy(),
        about["geographic"],
        calendar,
        {name: group[f"covariate_{i}"].to_numpy() for i, name in enumerate(about["covariates"])},
        about["name"],
        about["units"],
        group["limit"].to_numpy() if "limit" in group else None,
        {
            name: Category(group[f"category_{i}"].to_numpy(), tuple(levels))
            for i, (name, levels) in enumerate(about.get("categories", {}).items())
        },
        tuple(about.get("notes", ())),
        Reading.from_json(about["reading"]) if about.get("reading") else None,
        group["above"].to_numpy() > 0 if "above" in group else None,
        {name: group[f"total_{i}"].to_numpy() for i, name in enumerate(about.get("totals", ()))},
    )


def _saved_options(group: xr.Dataset, version: int, given: BaseDesign | None, path: str | PathLike[str]) -> Options:
    options = json.loads(group.attrs["description"])["options"]
    options["priors"] = {name: from_json(entry) for name, entry in options["priors"].items()}
    if isinstance(options["mass"], list):
        options["mass"] = np.array(options["mass"])
    # A part that a file does not know of is off. Format 1 gave each site a nugget with stationary=False.
    options = dict.fromkeys([*SWITCHES, "regional_noise"], False) | {"site_noise": not options["stationary"]} | options
    options = {"revision": version, "prediction_block_size": options["block_size"]} | options
    if version < 4:
        options["reasons"] = dict.fromkeys(options, "The file records no reason.")
    if version < 3:
        options |= {"tied_nugget": False}
        if "site_range" in options["priors"]:
            options["priors"] |= {"site_power": np.array(1.0)}
    options["interventions"] = {name: np.array(value) for name, value in options.get("interventions", {}).items()}
    return Options(**_with_code(options, given, path))


def _before_updates(group: xr.Dataset, panel: Panel) -> tuple[Panel, Array]:
    """Return the panel that was fitted, and the cells (time, site) in which an update put values."""
    n_fitted = json.loads(group.attrs["description"]).get("fitted_times", len(panel.times))
    fitted = panel.isel(time=slice(n_fitted))
    late = group["late"].to_numpy()[:n_fitted] > 0 if "late" in group else np.zeros(fitted.values.shape, dtype=bool)
    limits = None if fitted.limits is None else np.where(late, np.nan, fitted.limits)
    return replace(fitted, values=np.where(late, np.nan, fitted.values), limits=limits), late


def _saved_design(group: xr.Dataset, options: Options, path: str | PathLike[str], space: Space | None = None) -> Design:
    """Return one variable's design."""
    panel = _saved_panel(group)
    fitted, late = _before_updates(group, panel)
    with_data = fitted_sites(fitted, options)
    outliers = group["wild"].to_numpy()[:, with_data] > 0 if "wild" in group else None
    early = None if outliers is None else outliers[: len(late)] & ~late[:, with_data]
    is_updated = len(late) < len(panel.times) or "late" in group
    base = Frame(fitted, options, early, space=space) if is_updated else None
    design = Design(panel, base.options if base else options, outliers, base, space=space)
    if options.own_mean and not np.allclose(design.offset, group["own_mean"], rtol=1e-6, atol=1e-9):
        raise ValueError(_OTHER_MODEL.format(path=path, what="mean"))
    return design


def read(path: str | PathLike[str], given: BaseDesign | None = None) -> tuple[BaseDesign, xr.DataTree]:
    """Undo ``write``. ``given`` is the design of the model that was fitted, if the user has built that again."""
    tree, version = _opened(path)
    group = tree["panel"].to_dataset()
    groups = [tree[f"panel/{number}"].to_dataset() for number in range(len(tree["panel"].children))]
    if given is not None and len(given.members) != max(len(groups), 1):
        raise ValueError(_OTHER_MODEL.format(path=path, what="number of panels"))
    options = _saved_options(group, version, given, path)
    design: BaseDesign
    if groups:
        space = shared_space([_before_updates(own, _saved_panel(own))[0] for own in groups], options)
        designs = {}
        for number, own in enumerate(groups):
            own_options = _saved_options(own, version, given and given.members[number].design, path)
            designs[str(own_options.variable)] = _saved_design(own, own_options, path, space)
        design = JointDesign(designs, options)
    else:
        design = _saved_design(group, options, path)
    if given is not None:
        design = design.with_additions(design.options, given.additions)
    tree = tree.drop_nodes("panel")
    tree["posterior"] = with_own_modes(design, tree["posterior"].to_dataset())
    return design, tree
