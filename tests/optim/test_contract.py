"""What PyTorch users expect of an optimizer and a module, for every kind of network."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import physnet
from physnet import CoupledLearningOptimizer, PhysnetError
from tests.helpers import close, flat, grads, make, run, squared, update

LR = 0.02


def test_closure_runs_once_and_its_loss_is_returned(kind):
    (net, x, y), (twin, _, _), calls = make(kind), make(kind), []
    optimizer = CoupledLearningOptimizer(net, LR)

    def closure():
        calls.append(squared(net(x), y))
        calls[-1].backward()
        return calls[-1]

    with torch.no_grad():
        assert optimizer.step(closure) is calls[0]
    assert len(calls) == 1
    run(CoupledLearningOptimizer(twin, LR), x, y, 1)
    close(flat(net), flat(twin))


@pytest.mark.filterwarnings("ignore")
def test_lightning_matches_the_plain_loop(kind):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = make(kind)[0]

        def training_step(self, batch):
            return squared(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.net(batch[0])

        def configure_optimizers(self):
            return CoupledLearningOptimizer(self, LR)

    (twin, x, y), module = make(kind), Module()
    loader = torch.utils.data.DataLoader(list(zip(x, y)), batch_size=4)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    lightning.Trainer(max_epochs=3, accelerator="cpu", **quiet).fit(module, loader, loader)
    run(CoupledLearningOptimizer(twin, LR), x, y, 3)
    close(flat(module), flat(twin), 1e-10)


def learning(net):
    return torch.cat(
        [values.detach().flatten() for values in net.parameters() if values.requires_grad]
    )


def test_schedulers_and_eta_change_the_real_step(kind):
    net, x, y = make(kind)
    optimizer = CoupledLearningOptimizer(net, LR)
    optimizer.load_state_dict(optimizer.state_dict())
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.1)
    for step, eta in enumerate([1e-3, 0.5, 0.2]):
        if step == 1:
            optimizer.eta = eta
        for group in optimizer.param_groups if step == 2 else []:
            group["eta"] = eta
        before, expected = learning(net), update(copy.deepcopy(net), x, y, eta)
        with warnings.catch_warnings(action="error"):
            run(optimizer, x, y, 1)
            schedule.step()
        inside = learning(net).abs() > 1e-6 + (net.devices.low if kind == "chip" else 0)
        close((before - learning(net))[inside], LR * 0.1**step * expected[inside], 1e-11)


def test_resuming_equals_an_unbroken_run(kind):
    def start(seed):
        net = make(kind)[0]
        optimizer = CoupledLearningOptimizer(
            net, 1e-3, base=torch.optim.Adam, noise=1e-6, drift=1e-4, seed=seed
        )
        return net, optimizer, torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, total_steps=10)

    def advance(parts):
        with warnings.catch_warnings(action="error"):
            for _ in range(3):
                run(parts[1], *make(kind)[1:], 1)
                parts[2].step()

    unbroken, resumed, file = start(0), start(99), io.BytesIO()
    advance(unbroken)
    torch.save([part.state_dict() for part in unbroken], file)
    for part, state in zip(resumed, torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        part.load_state_dict(state)
    advance(unbroken)
    advance(resumed)
    assert flat(resumed[0]).equal(flat(unbroken[0]))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_trains_on_its_own(kind, clone):
    net, x, y = make(kind)
    optimizer = CoupledLearningOptimizer(net, LR, momentum=0.5, noise=1e-6, seed=0)
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    run(optimizer, x, y, 1)
    net(x)
    (twin, twin_optimizer), before = clone((net, optimizer)), flat(net)
    for each in (twin_optimizer, optimizer):
        assert flat(net).equal(before)
        each.eta, each.param_groups[0]["lr"] = 0.1, LR / 2
        run(each, x, y)
    assert flat(twin).equal(flat(net))
    assert not flat(net).equal(before)


def test_accumulation_two_forward_passes_and_clipping(kind):
    net, x, y = make(kind)
    whole, optimizer = update(net, x, y), CoupledLearningOptimizer(net, LR)
    optimizer.zero_grad()
    optimizer.backward(x[:2], y[:2])
    optimizer.backward(x[2:], y[2:])
    close(grads(net), 2 * whole, 1e-9)
    optimizer.zero_grad()
    first, second = net(x[:2]), net(x[2:])
    (squared(first, y[:2]) + squared(second, y[2:])).backward()
    close(grads(net), 2 * whole, 1e-9)
    net.clip_()
    before = flat(net)
    nn.utils.clip_grad_norm_(net.parameters(), 1e-6)
    optimizer.step()
    assert 0 < (flat(net) - before).norm() <= LR * 1e-6


def test_other_parameters_frozen_ones_and_added_groups(kind):
    net, x, y = make(kind)
    model, extra = (
        nn.Sequential(nn.Linear(3, 3, bias=False).double(), net),
        nn.Parameter(torch.tensor(-1.0)),
    )
    nn.init.eye_(model[0].weight)
    frozen = next(net.parameters()).requires_grad_(False)
    optimizer, before = CoupledLearningOptimizer(model, LR), frozen.clone()
    optimizer.add_param_group({"params": [extra], "lr": 0.5})
    optimizer.backward(x, y)
    extra.backward()
    optimizer.step()
    close(model[0].weight, torch.eye(3) - LR * model[0].weight.grad)
    assert model[0].weight.grad.any()
    assert extra == -1.5
    assert frozen.equal(before)
    frozen.requires_grad_()
    run(optimizer, x, y, 1)
    assert not frozen.equal(before)


def test_evaluation_neither_disturbs_training_nor_depends_on_it(kind):
    (net, x, y), (twin, _, _) = make(kind), make(kind)
    optimizer = CoupledLearningOptimizer(net, LR, noise=1e-6, seed=0)
    for _ in range(3):
        run(optimizer, x, y, 1)
        net(-x), net.solve(2 * x), physnet.analysis.alignment(net, x, y)
        with torch.inference_mode():
            net(x)
    run(CoupledLearningOptimizer(twin, LR, noise=1e-6, seed=0), x, y, 3)
    assert flat(net).equal(flat(twin))
    twin.rule = None
    assert net.eval()(x).equal(twin(x))


def test_inference_mode_first_autocast_and_compile(kind):
    net, x, y = make(kind, dtype=torch.float32)
    x, y = x.float(), y.float()
    with torch.inference_mode():
        outputs = net(x)
    expected = update(net, x, y)

    def lesson():
        found = net(x)
        squared(found, y).backward()
        return found

    for wrapped in (torch.autocast("cpu")(lesson), torch.compile(lesson, backend="aot_eager")):
        net.zero_grad()
        close(wrapped(), outputs, 1e-6)
        close(grads(net), expected, 1e-5)
    close(torch.compile(net, backend="aot_eager")(x), outputs, 1e-6)


def test_what_cannot_be_right_is_refused(kind):
    net, x, y = make(kind, dtype=torch.float32)
    optimizer, scaler, before = (
        CoupledLearningOptimizer(net, LR, 1e-6),
        torch.amp.GradScaler("cpu", 4.0),
        flat(net),
    )
    with pytest.raises(PhysnetError, match="double backward"):
        torch.autograd.grad(net(x).sum(), net.first_weight, create_graph=True)
    with pytest.raises(PhysnetError, match="gradient"):
        (net(x) * torch.nan).sum().backward()
    scaler.scale(squared(net(x), y)).backward()
    with pytest.raises(PhysnetError, match="GradScaler"):
        scaler.step(optimizer)
    [values for values in net.parameters() if values.requires_grad][-1].grad.view(-1)[0] = torch.inf
    with pytest.raises(PhysnetError, match=r"grad\[0(, 0)?\] is inf"):
        optimizer.step()
    assert flat(net).equal(before)


def test_grad_scaler_works_with_the_exact_gradient():
    (net, x, y), (twin, _, _) = make("flow", dtype=torch.float32), make("flow", dtype=torch.float32)
    optimizer, scaler = (
        CoupledLearningOptimizer(net, LR, rule="gradient"),
        torch.amp.GradScaler("cpu"),
    )
    scaler.scale(squared(net(x), y)).backward()
    scaler.step(optimizer)
    run(CoupledLearningOptimizer(twin, LR, rule="gradient"), x, y, 1)
    close(flat(net), flat(twin), 1e-6)


class Solving(torch.utils.data.Dataset):
    def __init__(self, net, x):
        self.net, self.x = net, x

    def __getitem__(self, index):
        return self.net.solve(self.x[index]).outputs

    def __len__(self):
        return len(self.x)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_survive_and_global_state_is_untouched(kind):
    def state():
        return (
            torch.get_num_threads(),
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
        )

    before = state()
    net, x, y = make(kind)
    physnet.train(net, x, y, steps=2, lr=LR, noise=1e-6, drift=1e-6, batch_size=2)
    physnet.graphs.jammed(32, seed=None)
    assert state() == before
    loader = torch.utils.data.DataLoader(
        Solving(net, x), batch_size=2, num_workers=2, multiprocessing_context="fork", timeout=60
    )
    close(torch.cat(list(loader)), net(x), 1e-10)


def test_groups_and_rates_by_name():
    net = make("spring")[0]
    model = nn.Sequential(nn.Linear(3, 3), net)
    optimizer = CoupledLearningOptimizer(
        model, {"stiffness": 1, "rest_length": 2, "0.bias": 3, "other": 4}
    )
    assert {group["name"]: group["lr"] for group in optimizer.param_groups} == {
        "stiffness": 1,
        "rest_length": 2,
        "0.bias": 3,
        "other": 4,
    }
    assert [
        len(group["params"])
        for group in CoupledLearningOptimizer(make("layered")[0], 1).param_groups
    ] == [3, 3]


def test_bounds_and_hooks():
    net, x, y = make("flow")
    net.bounds["conductance"] = (0.9, 1.05)
    run(CoupledLearningOptimizer(net, 50), x, y, 1)
    assert (flat(net).min(), flat(net).max()) == (0.9, 1.05)
    net.conductance.register_hook(torch.zeros_like)
    assert not update(net, x, y).any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda net: CoupledLearningOptimizer(net.parameters(), 0.1),
            r"CoupledLearningOptimizer\(net, lr=",
        ),
        (lambda net: CoupledLearningOptimizer(nn.Linear(2, 2), 0.1), "no physical network"),
        (lambda net: CoupledLearningOptimizer(net, 0.1, 0), "eta is 0"),
        (lambda net: CoupledLearningOptimizer(net, 0.1, 2), "at most 1"),
        (lambda net: CoupledLearningOptimizer(net, -1), "lr is -1"),
        (lambda net: CoupledLearningOptimizer(net, float("nan")), "lr is nan"),
        (lambda net: CoupledLearningOptimizer(net, {"stiffness": 1}), "no rate for conductance"),
        (lambda net: CoupledLearningOptimizer(net, {"conductance": 1, "typo": 1}), "typo"),
        (lambda net: CoupledLearningOptimizer(net, 0.1, momentun=0.9), "momentun"),
        (lambda net: CoupledLearningOptimizer(net, 0.1, base=torch.optim.LBFGS), "closure"),
        (lambda net: CoupledLearningOptimizer(net, 0.1, noise=-1), "noise"),
        (lambda net: setattr(net, "rule", "coupled"), "optimizer.rule"),
    ],
)
def test_bad_optimizers_leave_the_network_alone(build, message):
    net = make("flow")[0]
    with pytest.raises(PhysnetError, match=message):
        build(net)
    assert net.rule is None


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-14), (torch.float32, 1e-6)])
def test_the_compiled_step_equals_torchs_and_autograd_sees_it(dtype, tolerance):
    found = []
    for options in ({}, {"foreach": True}):
        net, x, y = make("linear", dtype=dtype)
        net.freeze([0, 10])
        net.bounds["stiffness"] = (0.9999, 1.0001)
        optimizer = CoupledLearningOptimizer(
            net, {"stiffness": 1.0, "rest_length": 0.01}, **options
        )
        stale = net(x).sum()
        run(optimizer, x, y)
        with pytest.raises(RuntimeError, match="inplace"):
            stale.backward()
        found.append(flat(net))
    close(*found, tolerance)
    close(torch.stack(net.stiffness.aminmax()), [0.9999, 1.0001], 1e-7)
