"""Learning rules: each turns equilibria into one number an edge, from what that edge alone can feel."""

from physnet.rules.base import Probe, Rule
from physnet.rules.local import (
    Aging,
    Centered,
    Coupled,
    EquilibriumPropagation,
    Gradient,
    Intermittent,
    OneSided,
    Sign,
    SignOfFlow,
)

__all__ = [
    "Aging",
    "Centered",
    "Coupled",
    "EquilibriumPropagation",
    "Gradient",
    "Intermittent",
    "OneSided",
    "Probe",
    "Rule",
    "Sign",
    "SignOfFlow",
]
