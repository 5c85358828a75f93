import numpy as np
import pytest

import physnet
from physnet import rules
from tests.helpers import close, jammed, make

RULES = [
    "coupled",
    "centered",
    "equilibrium_propagation",
    "gradient",
    rules.Centered(power_penalty=0.01),
]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("batch", [1, 2, 11])
@pytest.mark.parametrize("decades", [0, 6])
def test_the_fused_kernel_equals_the_plain_path(rule, batch, decades):
    k = 10.0 ** np.random.default_rng(1).choice([-decades] * 3 + [decades], jammed(32).num_edges)
    net, x, y = make("flow", batch, conductance=k, ground=[20])
    net.freeze([3])
    physnet.CoupledLearningOptimizer(net, 0.1, 0.3, rule=rule)
    (loss, fast), (expected, plain) = net.rule.compiled_update(x, y), net.rule.plain_update(x, y)
    fast, plain = fast["conductance"], plain["conductance"]
    close(loss, expected)
    close(fast, plain, 1e-11 * plain.abs().max().item())
    assert (net._factored()[2].weakest < 1e-9) == bool(decades)


def test_a_subclass_of_a_built_in_rule_is_not_replaced_by_the_kernel():
    class Still(rules.Coupled):
        def rate(self, probe):
            return 0 * super().rate(probe)

    net, x, y = make("flow")
    assert not physnet.train(net, x, y, steps=2, lr=1, rule=Still()).update.any()
