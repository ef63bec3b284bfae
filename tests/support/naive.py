"""Each method once more, as its paper writes it, in float64 and with nothing shared.

Every function yields (z^k, z̄^k) for k = 1, 2, ... and calls G at the points that the method needs.
"""

import itertools
import math

import torch

SIGN = {"ascending": 1, "descending": -1}


def delta(k):
    return math.exp(1 / (k + 1) ** 2) - 1


def next_step(alpha, lipschitz, k):
    x = (alpha * lipschitz) ** 2
    return alpha / (1 - x) * (1 - (k + 2) ** 2 / ((k + 1) * (k + 3)) * x)


def eag(G, z, alpha, R, anchor, c, K=1, fresh=False, constant=False):
    bar, g = z, G(z)
    for k in itertools.count():
        w = z + (bar - z) / (k + 2) if anchor != "none" else z
        z = w - alpha * G(w - alpha * g)
        c = c / (1 + delta(k))
        gamma = SIGN.get(anchor, 0) * (k + 2) / (c * K * (1 + 1 / delta(k)))
        g = G(z)
        bar = bar + gamma * g
        yield z, bar
        g = G(z) if fresh else g
        alpha = alpha if constant or anchor == "none" else next_step(alpha, R, k)


def popov(G, z, eta, R, anchor, c, K=1, t=0):
    bar, g = z, G(z)
    for k in itertools.count():
        w = z + (bar - z) / (k + 2) if anchor != "none" else z
        hat = w - eta * g
        g = G(hat)
        z = w - eta * g
        c = c / (1 + delta(k))
        gamma = SIGN.get(anchor, 0) * (k + 2) / (c * K * (1 + 1 / delta(k)))
        bar = bar + gamma * (G((1 - t) * hat + t * z) if t else g)
        yield z, bar
        eta = eta if anchor == "none" else next_step(eta, 2 * R, k)


def feg(G, z, tau, rho, anchor, c, K=1):
    bar, g = z, G(z)
    for k in itertools.count():
        beta = 1 / (k + 1) if anchor != "none" else 0
        w = z + beta * (bar - z)
        z = w - tau * G(w - (1 - beta) * (tau + 2 * rho) * g) - 2 * rho * (1 - beta) * g
        g = G(z)
        bar = bar + SIGN.get(anchor, 0) * (k + 1) * delta(k) / (c * K) * g
        c = c / (1 + delta(k))
        yield z, bar


class Direction:
    """Adam's direction, with its own moments."""

    def __init__(self, G, betas, eps=1e-8, l2=0.0, amsgrad=False):
        self.G, self.betas, self.eps, self.l2, self.amsgrad = G, betas, eps, l2, amsgrad
        self.t, self.m, self.v, self.largest = 0, 0, 0, torch.tensor(0.0)

    def __call__(self, z):
        g, (b1, b2) = self.G(z) + self.l2 * z, self.betas
        self.t += 1
        self.m, self.v = b1 * self.m + (1 - b1) * g, b2 * self.v + (1 - b2) * g * g
        self.largest = torch.maximum(self.largest, self.v)
        v = self.largest if self.amsgrad else self.v
        return self.m / (1 - b1**self.t) / ((v / (1 - b2**self.t)).sqrt() + self.eps)


def anchored_adam(d_at, z, lr, anchor, c, push, rate, decay):
    bar = z
    if anchor == "average":
        for k in itertools.count():
            ahead = z + push * (z - bar)
            z = z - lr * (d_at(ahead) + decay * ahead)
            bar = bar + max(rate, 4 / (k + 4)) * (z - bar)
            yield z, bar
    d, z = d_at(z), (1 - lr * decay) * z
    for k in itertools.count():
        yield z, bar
        w = z + (bar - z) / (k + 2) if anchor != "none" else z
        d = d_at(w - lr * d)
        z = (1 - lr * decay) * w - lr * d
        bar = bar + SIGN.get(anchor, 0) * (k + 2) * delta(k) / c * d
        c = c / (1 + delta(k))


def anchored_extra_adam(d_at, z, lr, anchor, c, push, rate, decay):
    bar, d = z, d_at(z)
    for k in itertools.count():
        w = z + (bar - z) / (k + 2) if anchor not in ("none", "average") else z
        ahead = z + push * (z - bar) if anchor == "average" else w
        z = (1 - lr * decay) * w - lr * d_at(ahead - lr * d)
        if anchor == "average":
            bar = bar + max(rate, 4 / (k + 4)) * (z - bar)
        d = d_at(z)
        bar = bar + SIGN.get(anchor, 0) * (k + 2) * delta(k) / c * d
        c = c / (1 + delta(k))
        yield z, bar
