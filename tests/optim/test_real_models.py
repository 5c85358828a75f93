"""What torch's own tools do to a model, and what they expect of an optimizer."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.nn.utils import parametrize, prune
from torch.optim.optimizer import register_optimizer_step_post_hook

import physnet
from physnet import CoupledLearningOptimizer, FlowNetwork, Graph, PhysnetError, rules
from tests.helpers import close, flat, make, run, squared, update


class Exponential(nn.Module):
    def forward(self, values):
        return values.exp()

    def right_inverse(self, values):
        return values.log()


def divider(alter=None):
    net = FlowNetwork(Graph([[0, 1], [1, 2], [0, 1]]), [0], [1], ground=[2])
    if alter == "pruned":
        prune.identity(net, "conductance")
    elif alter:
        parametrize.register_parametrization(net, "conductance", alter())
    return net


def conductance(net):
    return net.named_weights()["conductance"].values.detach()


@pytest.mark.parametrize("alter", ["pruned", nn.Softplus, Exponential])
def test_bounds_drift_levels_and_frozen_edges_act_on_the_physical_values(alter):
    def trained(prepare=lambda net: None, **options):
        net = divider(alter)
        prepare(net)
        before = conductance(net)
        physnet.train(net, [1.0], [0.95], steps=1, seed=0, **options)
        return conductance(net), before

    def bounded(net):
        net.bounds["conductance"] = (0.9, 1.4)

    close(trained(bounded, lr=50.0)[0], [1.4, 0.9, 1.4])
    close(
        trained(bounded, lr=0.01, rule=rules.Sign(levels=2))[0],
        [1.4 if alter is nn.Softplus else 0.9] * 3,
    )
    after, before = trained(lambda net: net.freeze([0]), lr=1.0, weight_decay=0.1)
    assert (after == before).tolist() == [True, False, False]
    plain = divider()
    physnet.train(plain, [1.0], [0.95], steps=1, lr=0.0, drift=0.1, seed=0)
    close(torch.sub(*trained(lr=0.0, drift=0.1)), flat(plain) - 1)


def test_a_pruned_edge_stays_cut_and_no_solve_is_stale(kind):
    net, x, y = make(kind)
    home, _, name = next(iter(net.named_weights())).rpartition(".")
    module = net.get_submodule(home)
    mask = torch.ones_like(getattr(module, name))
    mask.view(-1)[3] = 0
    prune.custom_from_mask(module, name, mask)
    before = net(x)
    run(CoupledLearningOptimizer(net, 0.05), x, y)
    outputs = net.solve(x).outputs
    assert outputs.equal(net(x))
    assert not outputs.equal(before)
    assert net.first_weight.view(-1)[3] == 0


def test_a_bound_that_a_parametrization_cannot_meet_is_refused_and_undone():
    net = divider(lambda: nn.Softmax(0))
    net.bounds["conductance"] = (0.3, 0.34)
    before = flat(net)
    with pytest.raises(PhysnetError, match="right_inverse"):
        run(CoupledLearningOptimizer(net, 50.0), [1.0], [0.95], 1)
    assert flat(net).equal(before)


def test_a_shared_parameter_drifts_once_and_obeys_both_networks():
    first, second, alone = divider(), divider(), divider()
    second.conductance = first.conductance
    first.freeze([0])
    second.bounds["conductance"] = (1.0, 9.0)
    for model in nn.Sequential(first, second), alone:
        run(CoupledLearningOptimizer(model, 0.0, drift=0.1, seed=0), [1.0], [0.5], 1)
    assert flat(alone).min() < 1 < flat(alone)[1:].max()
    close(flat(first), [1, *flat(alone)[1:].clamp(min=1)])


@pytest.mark.parametrize("lr", [0.1, {"stiffness": 1.0, "rest_length": 0.1}])
def test_a_kind_that_is_unfrozen_later_learns_and_resumes(lr):
    (net, x, y), (twin, _, _) = (make("spring", learn="stiffness") for _ in range(2))
    optimizer, resumed = (CoupledLearningOptimizer(each, lr, momentum=0.5) for each in (net, twin))
    before = net.rest_length.requires_grad_().detach().clone()
    run(optimizer, x, y, 1)
    close(net.rest_length, before - 0.1 * net.rest_length.grad)
    assert net.rest_length.grad.any()
    twin.requires_grad_().load_state_dict(net.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert run(resumed, x, y) == run(optimizer, x, y)


def test_an_unfrozen_kind_without_a_rate_is_refused():
    net, x, y = make("spring", learn="stiffness")
    optimizer = CoupledLearningOptimizer(net, {"stiffness": 1.0})
    net.requires_grad_()
    with pytest.raises(PhysnetError, match="no rate for rest_length"):
        run(optimizer, x, y)


@pytest.mark.filterwarnings("ignore:Full backward hook")
@pytest.mark.parametrize(
    "register",
    [
        lambda net, hook: net.register_forward_hook(hook),
        lambda net, hook: net.register_full_backward_hook(hook),
        lambda net, hook: net.register_full_backward_pre_hook(hook),
        lambda net, hook: net.conductance.register_post_accumulate_grad_hook(hook),
        lambda net, hook: nn.modules.module.register_module_forward_hook(hook),
        lambda net, hook: nn.modules.module.register_module_forward_pre_hook(hook),
        lambda net, hook: register_optimizer_step_post_hook(hook),
    ],
)
def test_hooks_are_called_in_both_loops(register):
    (net, x, y), calls = make("flow"), []
    with register(net, lambda *_: calls.append(None)):
        run(CoupledLearningOptimizer(net, 0.1), x, y, 2)
        physnet.train(net, x, y, steps=3, lr=0.1)
    assert len(calls) == 5


@pytest.mark.filterwarnings("ignore")
def test_lightning_in_bfloat16_with_clipping():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = make("flow", dtype=torch.float32)[0]

        def training_step(self, batch):
            return squared(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return CoupledLearningOptimizer(self, 1.0)

    module, loader = (
        Module(),
        torch.utils.data.DataLoader(list(zip(*make("flow")[1:])), batch_size=4),
    )
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    options = {"precision": "bf16-mixed", "gradient_clip_val": 0.01}
    lightning.Trainer(max_epochs=1, accelerator="cpu", **options, **quiet).fit(module, loader)
    assert (flat(module) - 1).norm() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"momentum": 0.5}])
def test_a_distributed_checkpoint_resumes_and_reading_it_changes_nothing(kind, options, tmp_path):
    def start(seed):
        net = make(kind)[0]
        return net, CoupledLearningOptimizer(
            net, 0.01, noise=1e-6, drift=1e-4, seed=seed, **options
        )

    (_, x, y), unbroken, saved, resumed = make(kind), start(0), start(0), start(9)
    for _, optimizer in (unbroken, saved):
        run(optimizer, x, y, 2)
        optimizer.zero_grad()
    checkpoint.save(dict(zip("ab", get_state_dict(*saved))), checkpoint_id=tmp_path)
    state = dict(zip("ab", get_state_dict(*resumed)))
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_state_dict(*resumed, model_state_dict=state["a"], optim_state_dict=state["b"])
    assert run(unbroken[1], x, y) == run(saved[1], x, y) == run(resumed[1], x, y)


def test_averaging_weights_and_buffers(kind):
    net, x, y = make(kind)
    name = next(iter(net.named_weights()))
    net.freeze([0], name)
    average, optimizer, seen = (
        torch.optim.swa_utils.AveragedModel(net, use_buffers=True),
        CoupledLearningOptimizer(net, 0.05),
        [],
    )
    for _ in range(3):
        run(optimizer, x, y, 1)
        average.update_parameters(net)
        seen.append(flat(net))
    close(flat(average), torch.stack(seen).mean(0), 1e-7)
    assert average.module.frozen(name).equal(net.frozen(name))


class Wrapper(torch.optim.Optimizer):
    def __init__(self, groups, lr):
        self.inner = torch.optim.SGD(groups, lr, momentum=0.5)
        self.defaults = self.inner.defaults

    param_groups = property(lambda self: self.inner.param_groups)
    state = property(lambda self: self.inner.state)

    def step(self, closure=None):
        return self.inner.step(closure)


def test_a_base_that_wraps_another_follows_schedules_and_loads():
    found = []
    for options in ({"base": Wrapper}, {"momentum": 0.5}):
        net, x, y = make("flow")
        optimizer = CoupledLearningOptimizer(net, 0.1, **options)
        run(optimizer, x, y)
        state = copy.deepcopy(optimizer.state_dict())
        run(optimizer, x, y)
        optimizer.load_state_dict(state)
        optimizer.param_groups[0]["lr"] = 0.3
        found.append(run(optimizer, x, y))
    assert found[0] == found[1]


@pytest.mark.filterwarnings("ignore")
def test_tracing_as_add_graph_does(kind):
    net, x, _ = make(kind)
    close(torch.jit.trace(net, x)(-x), net(-x))


def test_an_empty_batch_has_empty_and_zero_gradients(kind):
    net, x, _ = make(kind)
    net(x := x[:0].requires_grad_()).sum().backward()
    assert x.grad.shape == x.shape
    assert not net.first_weight.grad.any()


def test_a_group_added_after_loading_takes_the_loaded_nudge():
    net, x, y = make("flow")
    expected, optimizer = update(net, x, y, 0.5), CoupledLearningOptimizer(net, 0.1)
    optimizer.load_state_dict(CoupledLearningOptimizer(net, 0.1, 0.5).state_dict())
    optimizer.add_param_group({"params": [nn.Parameter(torch.zeros(1))]})
    run(optimizer, x, y, 1)
    close(net.conductance.grad, expected)


@pytest.mark.parametrize("transform", [torch.func.vmap, torch.func.jacrev, torch.func.jacfwd])
def test_function_transforms_are_refused(transform):
    net, x, _ = make("flow")
    with pytest.raises(physnet.errors.UnsupportedError, match="torch.func"):
        transform(net)(x)


@pytest.mark.parametrize("solver", ["sparse", "cg", "multigrid"])
def test_no_factor_outlives_its_step(solver):
    net, x, y = make("flow", solver=solver)
    optimizer, losses, factors = CoupledLearningOptimizer(net, 0.1), [], []
    gc.disable()
    try:
        for _ in range(3):
            losses.append(squared(net(x), y))
            losses[-1].backward(retain_graph=True)
            losses[-1].backward()
            factors.append(weakref.ref(net._factored()[2]))
            optimizer.step()
        assert [factor() is None for factor in factors] == [True, True, False]
    finally:
        gc.enable()


def test_a_pickled_network_leaves_the_rest_of_its_model_behind():
    net, x, y = make("flow")
    expected = update(net, x, y, 0.5)
    CoupledLearningOptimizer(nn.Sequential(nn.Linear(10**5, 3), net), 0.1, 0.5)
    pickled = pickle.dumps(net)
    assert len(pickled) < 20_000
    squared((twin := pickle.loads(pickled))(x), y).backward()
    close(twin.conductance.grad, expected)


def test_reduced_precision_products_are_kept_out_of_the_physics():
    net, x, _ = make("layered", dtype=torch.float32)
    seen, settle, products = [], net.settle, torch.backends.mkldnn.matmul
    net.settle = lambda *given: seen.append(products.fp32_precision) or settle(*given)
    before, products.fp32_precision = products.fp32_precision, "bf16"
    try:
        net(x)
        assert (seen, products.fp32_precision) == (["ieee"], "bf16")
    finally:
        products.fp32_precision = before
