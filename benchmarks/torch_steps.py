"""EM steps of torchgmm, in float32. It reads and prints as armadillo.cpp does."""

import logging
import sys
import time

import numpy as np
import torch
from torchgmm.base.data import DataLoader, collate_tensor, dataset_from_tensors
from torchgmm.bayes import GaussianMixture
from torchgmm.bayes.gmm import GaussianMixtureModel, GaussianMixtureModelConfig
from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule

logging.disable(logging.WARNING)
numbers = torch.from_numpy(np.fromfile(sys.argv[1]))
n, p, g, diagonal = map(int, numbers[:4])
rows, means = (part.reshape(-1, p).float() for part in numbers[4:].split([n * p, g * p]))
for steps in (1, int(sys.argv[2])):  # the first warms it up
    model = GaussianMixtureModel(GaussianMixtureModelConfig(g, p, "diag" if diagonal else "full"))
    model.component_probs.fill_(1 / g)
    model.means.copy_(means)
    model.precisions_cholesky.copy_(torch.ones(p) if diagonal else torch.eye(p))
    module = GaussianMixtureLightningModule(model, 0, 0.0, is_batch_training=False)
    loader = DataLoader(dataset_from_tensors(rows), batch_size=n, collate_fn=collate_tensor)
    trainer = GaussianMixture(g).trainer(max_epochs=steps, enable_progress_bar=False)
    start = time.perf_counter()
    trainer.fit(module, loader)
    elapsed = time.perf_counter() - start
print(elapsed, model(rows)[1].double().sum().item())
