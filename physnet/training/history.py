"""What a training run returns."""

import dataclasses

from torch import Tensor

from physnet.errors import PhysnetError


@dataclasses.dataclass(frozen=True)
class History:
    """One value for each step taken, as float64 tensors on the CPU.

    Attributes:
        loss: The batch mean of `0.5 * sum((output - y)**2)`, before the step.
        update: The Euclidean norm of the change that the step made to the parameters.
        failure: In an ensemble, the error that stopped this member. Its network holds the last good
            step.
        compiled: Whether the run took the compiled loop.
    """

    loss: Tensor
    update: Tensor
    failure: PhysnetError | None = None
    compiled: bool = False

    def __len__(self) -> int:
        return len(self.loss)
