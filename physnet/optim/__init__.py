"""The optimizer that replaces backpropagation with a free and a clamped solve."""

from physnet.optim.optimizer import CoupledLearningOptimizer

__all__ = ["CoupledLearningOptimizer"]
