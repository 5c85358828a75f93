"""Train a network of pipes in an ordinary PyTorch loop, and watch it in TensorBoard."""

import physnet

graph = physnet.graphs.jammed(256, seed=0)
task = physnet.datasets.flow_task(graph, sources=10, targets=3)
net = physnet.FlowNetwork(graph, task.sources, task.targets)
optimizer = physnet.CoupledLearningOptimizer(net, lr=2.0, eta=1e-3)

with physnet.Monitor(net, "runs/flow_allostery") as monitor:
    for step in range(1000):
        optimizer.zero_grad()
        loss = optimizer.backward(task.x, task.y)
        optimizer.step()
        if step % 20 == 0:
            monitor.log(step, x=task.x, error=loss)
    monitor.snapshot(step)

physnet.save(net, "runs/flow_allostery/network.pt")
print(f"error: {loss:.1e}")
