"""Making PyMC aware of the step methods."""

from typing import Any

import pymc as pm

from hamst_pymc.sampling.steps.base import step_names
from hamst_pymc.sampling.steps.collapsed import CollapsedStep
from hamst_pymc.sampling.steps.momentum import MomentumStep
from hamst_pymc.sampling.steps.variance import VarianceStep

STEPS = (VarianceStep, CollapsedStep, MomentumStep)  # in the order of a sweep


def register_steps() -> None:
    """Offer the steps to ``pm.sample``. Each claims only variables of this library's models."""
    pm.step_methods.STEP_METHODS.extend(step for step in STEPS if step not in pm.step_methods.STEP_METHODS)


def default_steps(model: pm.Model, **keywords: dict[str, Any]) -> list[Any]:
    """Return the steps that ``pm.sample`` would pick, sparing it the gradient graph that it builds to pick them.

    As there, ``keywords`` are each step's own, under its name.
    """
    needed = set(step_names(model).values())
    steps = {step.name: step(model=model, **keywords.get(step.name, {})) for step in STEPS if step.name in needed}
    if {"collapsed", "momentum"} <= steps.keys():
        steps["collapsed"].momentum_follows = True
    return list(steps.values())
