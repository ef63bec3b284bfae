"""MinimaxSOAP as the manual prints it, with dense matrices, for one of at most three layers."""

import math

import torch


def block_width(size, entries):
    width = max(w for w in range(1, 65) if size % w == 0)
    width = width if width >= min(size, 16) else math.ceil(size / math.ceil(size / 64))
    return width if size * width <= 4 * entries else 1


def is_due(k, rate):
    return int(rate * (k**0.5 + k / 400)) > int(rate * ((k - 1) ** 0.5 + (k - 1) / 400))


def times(x, matrices):
    return torch.einsum("ijk,ia,jb,kc->abc", x, *matrices)


def iterated(basis, covariance):
    images = (covariance / covariance.diag().mean() + 1e-6 * torch.eye(len(basis)).double()) @ basis
    order = (basis * images).sum(0).argsort(descending=True, stable=True)
    return torch.linalg.qr(images[:, order]).Q


def rms(w):
    return w.square().mean().sqrt().item()


def size_of(first, now, default):
    if first < default / 40:
        return min(0.2, (default * max(now, default)) ** 0.5)
    return min(0.2, (default * max(first, default)) ** 0.5, max(first, now))


def run(w, grads, lr=None, betas=(0.5, 0.95), weight_decay=0, optimism=None, **role):
    """Return the weights after a step on each gradient. `role` holds `first` and `anchor`.

    With an lr the layer is a trained one, and `role` may hold the `headroom`.
    """
    if optimism is None:
        betas, optimism = (0.5, betas[1] if lr else 0.95), 1
    entries, is_weight = w.numel(), w.dim() > 1 and w.numel() > len(w)
    sizes, widths = [entries, 1, 1], [1, 1, 1]
    if sum(size > 1 for size in w.shape) > 1 and role.get("rotate", True):
        sizes = [w.shape[0], w.shape[1], math.prod(w.shape[2:])]
        if sizes[1] == 1 or sizes[1] * sizes[2] <= 64:
            sizes = [sizes[0], sizes[1] * sizes[2], 1]
        widths = [block_width(size, entries) for size in sizes]
        widths[2] = widths[2] if widths[2] == sizes[2] else 1
    padded = [width * math.ceil(size / width) for size, width in zip(sizes, widths, strict=True)]
    inside = tuple(map(slice, sizes))
    bases = [torch.eye(size).double() for size in padded]
    covariances = [0 * basis for basis in bases]
    first, default = rms(w), (3 * math.prod(w.shape[1:])) ** -0.5
    size = size_of(first, first, default) if is_weight else 0.1
    v, m, anchor = torch.zeros(padded).double(), 0, w
    largest, step = v, role["first"] * 2**0.5
    for k, grad in enumerate(grads, 1):
        g = torch.zeros(padded).double()
        g[inside] = grad.reshape(sizes)
        rotated = times(g, bases)
        v = v + max(1 / k, 1 - betas[1]) * (rotated**2 - v)
        before, m = m, betas[0] * m + (1 - betas[0]) * g
        u = m + optimism * (m - before)
        largest = torch.maximum(largest, v)
        used = largest if lr and role.get("amsgrad") else v
        scaled = times(u, bases) / (used + 0.02 * v.sum() / entries + 1e-16).sqrt()
        live, pull = (grad != 0).double(), 0
        d = live * times(scaled, [basis.T for basis in bases])[inside].reshape(w.shape)
        if is_weight and k % 7 == 0:
            size, growth = size_of(first, rms(w), default), rms(w) / max(first, default)
            strength = min(max(growth, 1), 2) ** 4
            if role["anchor"] == "bounded":
                walk = 1 + 100 * math.log(1 + k / 100) * (step * size / max(first, default)) ** 2
                strength = (min(max(growth / walk**0.5, 1), 1.15) ** 4 - 1) * (
                    first >= default / 40
                )
            pull = live * 70 * strength / (k + 3000)
        length = min(1, k / 50) * step * size / math.sqrt(1 + k / 100)
        move = d * (min(max(length, lr), role.get("headroom", 1) * lr) if lr else length)
        decay = (lr or 1e-3) * weight_decay * live * w
        anchor, w = anchor - decay, w - decay - move
        if role["anchor"] == "first":
            share = 300 / (k + 3000)
            anchor, w = anchor + share * pull * (w - anchor), w + (1 - share) * pull * (anchor - w)
        if role["anchor"] in ("moving", "both") or (role["anchor"] == "bounded" and not lr):
            w = w - 0.9 * move
            anchor = anchor + 0.1 * live * (w - anchor)
            w = w + 0.1 * live * (anchor - w)
        if role["anchor"] in ("origin", "both", "bounded"):
            anchor, w = anchor - pull * w, w - pull * w

        old = [basis.clone() for basis in bases]
        for axis, width in enumerate(widths):
            rows = g.movedim(axis, 0).flatten(1)
            if is_due(k, 12):
                covariances[axis] = 0.96 * covariances[axis] + rows @ rows.T
            for start in range(0, padded[axis], width) if is_due(k, 2) and width > 1 else ():
                block = (slice(start, start + width),) * 2
                bases[axis][block] = iterated(bases[axis][block], covariances[axis][block])
        overlaps = [(a.T @ b) ** 2 for a, b in zip(old, bases, strict=True)]
        v, largest = times(v, overlaps), times(largest, overlaps)
    return w
