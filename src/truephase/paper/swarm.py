"""Particle swarm optimisation in a box, with the whole swarm evaluated as one batch."""

from collections.abc import Callable

import numpy as np

from truephase.arrays import Floats

MOST_STEPS = 300

_INERTIA, _PULL = 0.55, 1.5  # Inside the region in which a swarm converges, and on its quick side.
_PATIENCE = 12  # Steps without a worthwhile gain, after which it stops.
_WORTHWHILE = 0.02  # In J, where 1 is one standard deviation squared.


def particle_swarm(
    cost: Callable[[Floats], Floats],
    low: Floats,
    high: Floats,
    random: np.random.Generator,
    most_steps: int,
) -> Floats:
    """Return the best position found. `cost` takes particles by dimensions."""
    shape = (8 + 4 * low.size, low.size)
    position, velocity = random.uniform(low, high, shape), np.zeros(shape)
    best, best_cost = position.copy(), cost(position)
    history = [best_cost.min()]
    for _ in range(most_steps):
        personal, social = _PULL * random.random((2, *shape))
        leader = best[best_cost.argmin()]
        velocity = _INERTIA * velocity + personal * (best - position) + social * (leader - position)
        position = position + velocity
        # A particle bounces off a wall; one that stuck to it could trap the whole swarm there.
        outside = (position < low) | (position > high)
        position = np.clip(2 * np.clip(position, low, high) - position, low, high)
        velocity[outside] *= -0.5
        now = cost(position)
        better = now < best_cost
        best[better], best_cost[better] = position[better], now[better]
        history.append(best_cost.min())
        settled = np.median(best_cost) - history[-1] < 1
        if settled and len(history) > _PATIENCE and history[-_PATIENCE] - history[-1] < _WORTHWHILE:
            break
    return np.asarray(best[best_cost.argmin()])
