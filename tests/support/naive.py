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


def adapting_adam(G, ahead, lr, betas, decay):
    """Yields the look-ahead point, the push and the growth, where lr is constant."""
    d_at, u, slow = Direction(G, betas), 0 * ahead, ahead  # u is z − z̄ for a growth of 1
    push, growth, votes = 0.0, 1.0, 0
    for k in itertools.count():
        d_at.betas = (betas[0] * min(1, max(0, (11 - votes) / 10)), betas[1])
        g, old, old_u = G(ahead), ahead, u
        step = -lr * (d_at(ahead) + decay * ahead)
        u = (1 - max(0.7, 4 / (k + 4))) * (u + step)
        ahead = ahead + growth * (step + push * (u - old_u))
        if k * (math.sqrt(5) - 1) / 2 % 1 < 0.25:
            if votes:
                on_growth, on_push = (
                    float(g @ x / (g * x).abs().sum()) for x in (old - slow, old_u)
                )
                growth *= math.exp(-0.0625 * (1 + 125 / (25 + votes)) * on_growth)
                largest = max(1, 0.0135 * float(old.abs().sum() / old_u.abs().sum()))
                growth = max(0.1, min(growth, largest, 100))
                push = max(0, min((1 + push) * math.exp(-0.125 * on_push) - 1, 2))
                slow = slow + max(0.012, 4 / (votes + 4)) * (old - slow)
            votes += 1
        yield ahead, push, growth


def minimax_adam(G, w, lr, betas, decay):
    """Yields the weights, the push and the growth, for a few weights and a constant lr."""
    beta, least = (betas[0], -1.0) if betas[0] else (0.5, 0.0)
    anchor, m, v, trend = w, 0 * w, 0 * w, 0 * w
    agreement, slow = 0.0, 0.005 if (w == 0).double().mean() >= 0.25 else 0.011
    push, growth, age, full = least, 1.0, 0.0, 1.0  # a steady gradient fills that share of m
    for k in itertools.count(1):
        g, b = G(w), beta if k > 1 else betas[0]
        v = betas[1] * v + (1 - betas[1]) * g * g
        s = (v / (1 - betas[1] ** k)).sqrt() + 1e-8
        if k % 7 == 0:
            alive = min(1, float((g / s).square().mean()) / 0.02)
            votes = g * trend / s**2
            age, vote = age + 7 * alive, float(votes.sum() / votes.abs().sum())
            agreement += 0.14 * (vote - agreement)
        if k % 7 == 0 and age > 10:
            push += 0.7 * alive * (1 - b) * (vote + (1 - b) / 2) - 0.35 * (1 - alive)
            push = max(least, min(push, 1))
        stretch = 1 + 0.7 * b * max(push, 0) * (1 - agreement)
        if k % 7 == 0 and age > 10:
            first, size = (float(x.abs().log().mean().exp()) for x in (anchor, w))
            walk = float((w - anchor).abs().mean()) / math.sqrt(age)
            step = walk * min(1, walk / (slow * first)) ** 2
            faded = min(max(first, size), 4 * first) / math.sqrt(1 + age / 1000)
            longest = 0.04 * min(faded, 2 * first)
            step = min(step, longest, max(lr, longest - 1.5 * lr))
            growth = max(
                1, min(stretch * step / lr, growth * math.exp(0.21 * (2 * alive - 1)), 100)
            )
        trend = b * trend + (1 - b) * g
        memory = -push * (1 - b) / (1 + push * b) if b else 0
        direction = (b * m + (1 - b) * g) / (full * (b - b**k) + 1 - b)
        m, full = b * m + (1 - b) * memory * g, b * full + (1 - b) * memory
        w = (1 - lr * decay) * w - growth * lr * direction / (stretch * s)
        yield w, push, growth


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
