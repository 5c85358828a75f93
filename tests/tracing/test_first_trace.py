import torch

import physnet
from physnet.loop.spec import exact_gradient
from physnet.tracing import operations
from tests.helpers import close


def test_the_first_trace_of_a_process_may_happen_inside_autograd_grad():
    operations.clamp_formulas.cache_clear()
    exact_gradient.cache_clear()
    net = physnet.FlowNetwork(physnet.Graph([(0, 1), (1, 2)]), [0], [1], ground=[2])
    (grad,) = torch.autograd.grad(net([1.0]).sum(), net.conductance)
    close(grad, [0.25, -0.25])
