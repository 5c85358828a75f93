"""Each process learns from its share of the batch. Run it with

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import torch
import torch.distributed as dist

import physnet

dist.init_process_group("gloo")
net = physnet.FlowNetwork(physnet.graphs.jammed(64), sources=[0, 1], targets=[40])
model = torch.nn.parallel.DistributedDataParallel(net)
optimizer = physnet.CoupledLearningOptimizer(
    model, lr=2.0
)  # The wrapper, so that updates are averaged.

x = torch.randn(16, 2, generator=torch.Generator().manual_seed(0))
y = x @ torch.tensor([[0.7], [0.3]])
mine = slice(dist.get_rank(), None, dist.get_world_size())
for _ in range(100):
    optimizer.zero_grad()
    loss = optimizer.backward(x[mine], y[mine])
    optimizer.step()

if dist.get_rank() == 0:
    print(f"error: {loss:.1e}")
dist.destroy_process_group()
