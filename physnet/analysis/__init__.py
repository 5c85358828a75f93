"""Measurements of a network. None of them changes it, or disturbs its training."""

from physnet.analysis.budgets import Budget, budget
from physnet.analysis.elasticity import Moduli, elastic_moduli, poisson_ratio
from physnet.analysis.learning import alignment, cost_hessian, share_at_floor, susceptibility
from physnet.analysis.physics import (
    out_of_range,
    physical_hessian,
    power,
    relaxation_time,
    response_matrix,
    soft_modes,
    sweep,
)

__all__ = [
    "Budget",
    "Moduli",
    "alignment",
    "budget",
    "cost_hessian",
    "elastic_moduli",
    "out_of_range",
    "physical_hessian",
    "poisson_ratio",
    "power",
    "relaxation_time",
    "response_matrix",
    "share_at_floor",
    "soft_modes",
    "susceptibility",
    "sweep",
]
