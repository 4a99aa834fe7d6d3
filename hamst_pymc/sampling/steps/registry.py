"""Making PyMC aware of the step methods."""

import pymc as pm

from hamst_pymc.sampling.steps.collapsed import CollapsedStep
from hamst_pymc.sampling.steps.momentum import MomentumStep
from hamst_pymc.sampling.steps.variance import VarianceStep

STEPS = (VarianceStep, CollapsedStep, MomentumStep)  # in the order of a sweep


def register_steps() -> None:
    """Offer the steps to ``pm.sample``. Each claims only variables of this library's models."""
    pm.step_methods.STEP_METHODS.extend(step for step in STEPS if step not in pm.step_methods.STEP_METHODS)
