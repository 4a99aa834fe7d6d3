"""Write api.md from the docstrings: python docs/make_reference.py."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

import hamst_pymc as hamst

SECTIONS = {
    "Data": ["read_panel", "Panel", "load_sea_temperatures", "load_air_quality", "make_grid"],
    "Checks of the data": ["lagged_correlation", "stationarity", "recursive_stationarity"],
    "Fitting": ["fit", "fit_gp", "sample_prior", "load", "Fit", "ConvergenceWarning"],
    "Comparing": ["backtest", "compare", "LFOWrapper"],
    "PyMC": ["build_model", "HamiltonianProcess", "CollapsedStep", "MomentumStep", "VarianceStep"],
    "The process": ["Parameters", "simulate", "log_density"],
    "Plots": [f"plots.{name}" for name in hamst.plots.__all__],
}
WITH_METHODS = ("Panel", "Fit", "HamiltonianProcess")
OPENING = """# API reference

These are the public names, all from `import hamst_pymc as hamst`. Programs written against them keep working in
later releases. Submodules other than `hamst.plots` are internal. A shape such as (time, site) names an array's axes.
`python docs/make_reference.py` writes this page from the docstrings.
"""


def _signature(name: str, function: Any) -> str:
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))
    return "```text\n" + textwrap.fill(name + text, 110, subsequent_indent="    ") + "\n```"


def _entries(body: str) -> str:
    """Turn the entries of one section of a docstring into a list."""
    items = []
    for entry in re.split(r"\n(?=\S)", body.strip()):
        head, _, text = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        words = f"- `{name}`" + (f" ({kind})" if kind else "") + (f": {' '.join(text.split())}" if text else "")
        items.append(textwrap.fill(words, 120, subsequent_indent="  ", break_on_hyphens=False))
    return "\n".join(items)


def _described(member: Any) -> list[str]:
    opening, *rest = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.cleandoc(member.__doc__).replace("``", "`"))
    return [opening, *(f"**{title}**\n\n{_entries(body)}" for title, body in zip(rest[::2], rest[1::2], strict=True))]


def _blocks(name: str) -> list[str]:
    member = getattr(hamst.plots, name[6:]) if name.startswith("plots.") else getattr(hamst, name)
    blocks = [f"### `{name}`"]
    if name not in ("Panel", "Fit", "ConvergenceWarning"):  # these are never built by hand
        function = member.__init__ if name.endswith("Step") else member
        blocks.append(_signature(name, function))
    blocks += _described(member)
    for key, own in vars(member).items() if name in WITH_METHODS else ():
        if isinstance(own, property | cached_property):
            blocks += [f"#### `{name}.{key}`", *_described(own)]
        elif not key.startswith("_") and inspect.isroutine(own):
            method = getattr(member, key)
            blocks += [f"#### `{name}.{key}`", _signature(key, method), *_described(method)]
    return blocks


def reference() -> str:
    """Return the page."""
    blocks = [OPENING.strip(), " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in SECTIONS)]
    for title, names in SECTIONS.items():
        blocks += [f"## {title}", *(block for name in names for block in _blocks(name))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
