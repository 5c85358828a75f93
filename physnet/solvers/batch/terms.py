"""A function that is repeated over groups of nodes: an energy, a current, or a terminal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from physnet.kernels.lanes import Ints

TermFunction = Callable[..., Tensor]


class Terms(NamedTuple):
    """Many copies of one function, each on its own group of nodes.

    Attributes:
        function: It takes the groups' unknowns, `(groups, nodes, dim)`, and then the parameters in
            order, each `(groups,)`. It returns a number for each group.
        nodes: `(groups, nodes)`.
        parameters: Their names.
        label: What to call the function, if it is a user's. Those are traced anew for every solve.
        drop: A function of the same arguments, for rules that read a drop or an extension.
        content: Likewise, what rules read the slopes of, if `function` is a current.
        anchored: Whether `content` takes the groups' nodes twice: in the state that it reads, and
            then in the free state.
    """

    function: TermFunction
    nodes: Tensor
    parameters: tuple[str, ...] = ()
    label: str | None = None
    drop: TermFunction | None = None
    content: TermFunction | None = None
    anchored: bool = False

    def unknowns(self, dim: int) -> Ints:
        """`(groups, nodes * dim)`, where they are numbered node by node, and then axis by axis."""
        numbers = self.nodes.numpy()[:, :, None] * dim + np.arange(dim)
        return numbers.reshape(len(self.nodes), -1)
