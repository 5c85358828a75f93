"""Learning rules. Each gives every edge a rate of change, from what that edge alone can feel."""

from physnet.rules.base import Probe, Rule
from physnet.rules.local import (
    Aging,
    Centered,
    CenteredEquilibriumPropagation,
    Coupled,
    EquilibriumPropagation,
    Gradient,
    Intermittent,
    OneSided,
    Overclamp,
    Potentiometer,
    Sign,
    SignOfFlow,
)

__all__ = [
    "Aging",
    "Centered",
    "CenteredEquilibriumPropagation",
    "Coupled",
    "EquilibriumPropagation",
    "Gradient",
    "Intermittent",
    "OneSided",
    "Overclamp",
    "Potentiometer",
    "Probe",
    "Rule",
    "Sign",
    "SignOfFlow",
]
