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
        iterations: The solver's steps, summed over the batch's samples and their states. A linear
            network needs one for each state, and more if its factor has lost digits. For layers,
            they are sweeps.
        factorisations: The matrices that were factored, likewise. Each costs several iterations.
        lr: The rate that was given or found. For a schedule, it is that of the last step. A rate
            that was found may have adapted, and this is its median over the last 1,000 steps.
    """

    loss: Tensor
    update: Tensor
    failure: PhysnetError | None = None
    compiled: bool = False
    iterations: Tensor | None = None
    factorisations: Tensor | None = None
    lr: float | dict[str, float] | None = None

    def __len__(self) -> int:
        return len(self.loss)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A history that version 0.2 pickled has no counts and no rate."""
        vars(self).update({"iterations": None, "factorisations": None, "lr": None, **state})
