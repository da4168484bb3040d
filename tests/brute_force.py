"""The optimum over every allowed support, by a batched solver that shares no code with the package."""

import itertools

import torch
from torch.nn import functional as F
from truth import row_losses


def supports(p, outputs, k, budget, max_features=None):
    """(supports, outputs, p): every one that spends the budget."""

    def subsets(count):
        picks = torch.tensor(list(itertools.combinations(range(count), k)))
        return torch.zeros(len(picks), count, dtype=torch.bool).scatter_(1, picks, True)

    if budget == "total":
        masks = subsets(outputs * p).view(-1, outputs, p)
    elif budget == "shared":
        masks = subsets(p)[:, None].expand(-1, outputs, -1)
    else:
        rows = subsets(p)
        masks = rows[torch.tensor(list(itertools.product(range(len(rows)), repeat=outputs)))]
    return masks[masks.any(1).sum(1) <= (max_features or p)]


def _slopes_and_curvatures(loss, z, y):
    """For logits (supports, n, outputs); the curvatures are (supports, n, outputs, outputs)."""
    if loss == "multinomial":
        p = z.softmax(2)
        return p - F.one_hot(y, z.shape[2]), p.diag_embed() - p[..., None] * p[:, :, None]
    z = z.clone().requires_grad_()
    (slope,) = torch.autograd.grad(_losses(loss, z, y).sum(), z, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), z)
    return slope.detach() * len(y), (curvature * len(y)).clamp(min=0.02 * (loss == "huber")).diag_embed()


def _losses(loss, z, y):
    repeated = y.repeat(len(z), *[1] * (y.ndim - 1))
    return row_losses(loss, z.flatten(0, 1), repeated).view(len(z), -1).sum(1) / len(y)


def lowest_objective(loss, X, y, masks, l2=1e-4, offset=0.0):
    """Over the supports `masks`, each solved by Newton's method with the best of a few step lengths."""
    A = F.pad((X - X.mean(0)) / X.std(0, correction=0), (0, 1), value=1.0)
    free = F.pad(masks, (0, 1), value=True).flatten(1)
    ridge = F.pad(torch.full(masks.shape[1:], l2, dtype=X.dtype), (0, 1)).flatten()
    products = (A[:, :, None] * A[:, None]).flatten(1) / len(A)
    outputs = masks.shape[1]

    def logits(w):
        return A @ w.view(len(w), outputs, -1).mT + offset

    w = torch.zeros(free.shape, dtype=X.dtype)
    best = torch.inf
    for _ in range(60):
        slope, curvature = _slopes_and_curvatures(loss, logits(w), y)
        gradient = ((slope.mT @ A).flatten(1) / len(A) + ridge * w) * free
        hessian = (curvature.flatten(2).mT @ products).view(-1, outputs, outputs, A.shape[1], A.shape[1])
        hessian = hessian.transpose(2, 3).reshape(*w.shape, -1) * free[:, None] * free[..., None]
        step = torch.linalg.solve(hessian + (ridge + 1e-9).diag(), gradient)
        tried = torch.stack([w - length * step for length in (1, 0.3, 0.03, 0)])
        values = torch.stack([_losses(loss, logits(v), y) + 0.5 * (ridge * v * v).sum(1) for v in tried])
        value, choice = values.nan_to_num(torch.inf).min(0)
        best = min(best, float(value.min()))
        gain = (gradient * step).sum(1)
        going = (gain > 1e-11) & (value - 10 * gain < best)
        if not going.any():
            break
        w = tried[choice, torch.arange(len(w))][going]
        free = free[going]
    return best
