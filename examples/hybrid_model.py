"""Ordinary torch layers feed a resistor network, and both learn in one loop."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import physnet

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float().view(-1, 1, 8, 8) / 16
loader = torch.utils.data.DataLoader(
    list(zip(images[:1400], labels[:1400])), batch_size=32, shuffle=True
)

model = nn.Sequential(
    nn.Conv2d(1, 8, 3),
    nn.ReLU(),
    nn.Flatten(),
    physnet.LayeredNetwork([288, 64, 10], gain=500, dtype=torch.float32),
)
# A push at the targets gives the loss's gradient at the sources, and the convolution backpropagates
# from there.
optimizer = physnet.CoupledLearningOptimizer(
    model, lr=3e-3, eta=0.1, rule="centered", base=torch.optim.Adam
)

for _ in range(8):
    for x, y in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

print(f"error: {(model(images[1400:]).argmax(1) != labels[1400:]).float().mean():.3f}")
