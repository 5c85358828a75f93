import copy

import pytest
import torch

import physnet
from physnet import PhysnetError
from physnet.networks.linear.system import FACTOR
from tests.helpers import COMPILED_KINDS, KINDS, close, flat, grads, make, run, squared, update

PURE_TORCH = [
    ("flow", {"solver": "dense"}),
    ("flow", {"solver": "cg"}),
    ("spring", {"solver": "dense"}),
    ("energy", {"solver": "dense"}),
    ("circuit", {"solver": "dense"}),
    ("layered", {}),
    ("chip", {}),
    ("convolutional", {}),
    ("convolutional", {"shared": False}),
]
ON_THE_HOST = [(kind, {"solver": "sparse"}) for kind in COMPILED_KINDS]


def test_any_batch_shape_and_dtype(kind):
    net, x, _ = make(kind, 6)
    close(net(x.view(2, 3, 3)), torch.stack([net(sample) for sample in x]).view(2, 3, 2), 1e-10)
    assert net(x[:0]).shape == net.solve(x[:0]).outputs.shape == (0, 2)
    assert net.solve(x.view(2, 3, 3)).energy.shape == (2, 3)
    assert net(x.float()).dtype == torch.float32
    single = make(kind, dtype=torch.float32)[0]
    assert single(x).dtype == torch.float64
    close(single(x), net(x), 1e-4)


@pytest.mark.parametrize(
    ("kind", "options"), [*((kind, {}) for kind in KINDS), *PURE_TORCH[:2], PURE_TORCH[-1]]
)
def test_exact_gradient_passes_gradcheck(kind, options):
    net, x, _ = make(kind, 2, **options)
    names = [name for name, _ in net.named_parameters()]
    values = [(v.detach() + 0.01).requires_grad_() for v in net.parameters()]

    def forward(x, *values):
        return torch.func.functional_call(net, dict(zip(names, values)), x)

    assert torch.autograd.gradcheck(
        forward,
        (x.requires_grad_(), *values),
        eps=1e-5,
        atol=1e-7,
        rtol=1e-5,
        fast_mode=kind != "flow" or bool(options),
    )


def test_parameters_alone_can_be_loaded(kind):
    net = make(kind)[0]
    name, before = next(net.named_parameters())[0], flat(net)
    net.freeze([1], name)
    net.load_state_dict({name: 2 * values for name, values in net.named_parameters()})
    assert flat(net).equal(2 * before)
    assert net.frozen(name)[1].all()


def test_adam_on_the_exact_gradient_learns(kind):
    net, x, y = make(kind, 1)
    optimizer, first = (
        torch.optim.Adam(
            net.parameters(), {"spring": 1e-3, "linear": 1e-3, "circuit": 0.1}.get(kind, 0.03)
        ),
        squared(net(x), y),
    )
    for _ in range(40):
        optimizer.zero_grad()
        squared(net(x), y).backward()
        optimizer.step()
        net.clip_()
    assert squared(net(x), y) < 0.5 * first


def test_frozen_edges_hold_against_decay_and_drift(kind):
    net, x, y = make(kind)
    name, values = next(net.named_parameters())
    net.freeze([0, 2], name)
    before = values.detach().clone()
    optimizer = physnet.CoupledLearningOptimizer(net, 0.01, weight_decay=0.1, drift=1e-3, seed=0)
    run(optimizer, x, y)
    assert values[[0, 2]].equal(before[[0, 2]])
    assert not values.grad[[0, 2]].any()
    assert not values[1].equal(before[1])
    net.unfreeze()
    run(optimizer, x, y)
    assert not values[0].equal(before[0])


@pytest.mark.parametrize("edit", ["step", "load", "data", "in place", "swap", "to"])
def test_no_cache_is_ever_stale(kind, edit):
    net, x, y = make(kind)
    optimizer, values = physnet.CoupledLearningOptimizer(net, 0.05), next(net.parameters())
    optimizer.backward(x, y)
    old, scale = net(x), torch.linspace(1, 2, values.numel()).view_as(values).double()
    with torch.no_grad():
        if edit == "step":
            optimizer.step()
        elif edit == "load":
            net.load_state_dict(
                {
                    name: v * scale if v is values else v
                    for name, v in net.state_dict(keep_vars=True).items()
                }
            )
        elif edit == "data":
            values.data.mul_(scale)
        elif edit == "in place":
            values.mul_(scale)
        elif edit == "swap":
            values.data = values.data * scale
        else:
            values.data.mul_(scale)
            net(x)
            net.to(torch.float32)
    fresh = make(kind, dtype=values.dtype)[0]
    fresh.load_state_dict(net.state_dict())
    assert net(x).equal(fresh(x))
    assert not net(x).equal(old)
    assert update(net, x, y).equal(update(fresh, x, y))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x[:, :2], y), r"x has shape \(4, 2\)"),
        (lambda x, y: (x, y[:, :1]), r"y has shape \(4, 1\)"),
        (lambda x, y: (x, y[:3]), "one row of y"),
        (lambda x, y: (x[:0], y[:0]), "empty"),
        (lambda x, y: (x.index_fill(0, torch.tensor(2), torch.nan), y), r"x\[2, 0\] is nan"),
        (lambda x, y: (x, y.index_fill(1, torch.tensor(1), torch.inf)), r"y\[0, 1\] is inf"),
        (lambda x, y: ("text", y), "numbers"),
        (lambda x, y: (x.to("meta"), y), "is on meta"),
    ],
)
def test_bad_batches_change_nothing(kind, spoil, message):
    net, x, y = make(kind)
    optimizer, before = physnet.CoupledLearningOptimizer(net, 0.1), flat(net)
    with pytest.raises(PhysnetError, match=message):
        optimizer.backward(*spoil(x, y))
    optimizer.step()
    assert flat(net).equal(before)


@pytest.mark.parametrize(("kind", "options"), PURE_TORCH)
@pytest.mark.parametrize("rule", ["centered", "equilibrium_propagation", "gradient"])
def test_pure_torch_paths_never_stray_off_their_device(kind, options, rule, monkeypatch):
    """With meta as the default device, a tensor that names no device spoils the result."""
    net, x, y = make(kind, 2, **options)
    expected = update(copy.deepcopy(net), x, y, rule=rule)
    optimizer = physnet.CoupledLearningOptimizer(net, 0.1, rule=rule, drift=1e-4)
    net(x)  # The pattern is analysed on the host, once.
    net._cache.discard(FACTOR)
    monkeypatch.setattr(torch.Tensor, "numpy", lambda *_: pytest.fail("a tensor went to NumPy"))
    with torch.device("meta"):
        squared(net(x.requires_grad_()), y).backward()
        optimizer.step()
        assert net.solve(x).nodes.is_cpu
    monkeypatch.undo()
    close(grads(net), expected, 1e-10)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA GPU")
@pytest.mark.parametrize(
    ("kind", "options"), [*PURE_TORCH, ("flow", {}), ("spring", {}), *ON_THE_HOST]
)
def test_cuda_equals_the_cpu(kind, options):
    net, x, y = make(kind, **options)
    moved = copy.deepcopy(net).cuda()
    physnet.train(net, x, y, steps=3, lr=0.05)
    physnet.train(moved, x.cuda(), y.cuda(), steps=3, lr=0.05)
    close(flat(moved).cpu(), flat(net), 1e-8)
