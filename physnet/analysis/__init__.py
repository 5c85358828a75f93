"""Measurements of a network. None of them changes it, or disturbs its training."""

from physnet.analysis.learning import alignment, cost_hessian, share_at_floor
from physnet.analysis.physics import out_of_range, physical_hessian, power, relaxation_time, response_matrix, soft_modes

__all__ = [
    "alignment",
    "cost_hessian",
    "out_of_range",
    "physical_hessian",
    "power",
    "relaxation_time",
    "response_matrix",
    "share_at_floor",
    "soft_modes",
]
