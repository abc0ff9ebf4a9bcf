"""Chooses groups of users, so that any two who disturb each other are together in some."""

import numpy as np

from jaxsumrate.problem import Problem

# A pair's pull falls with this power of the number of groups that it is in already. A lower one
# gives groups that are all alike, and a higher one groups that are scattered.
FATIGUE = 1.5
# A group's first member pulls this many times as hard as each of the others.
FIRST_PULL = 3


def choose(problem: Problem, groups: int, size: int) -> np.ndarray:
    """`[groups, size]` users of positive weight. Each group grows from the one in the fewest."""
    coupling, noise, p_max, _, weights = map(np.asarray, problem)
    users = np.flatnonzero(weights > 0)
    heard = coupling[np.ix_(users, users)] * p_max[users]
    # The root gives weak interferers their due: at the optimum the strongest are often off.
    shares = np.sqrt(heard / (heard.sum(axis=1) + noise[users])[:, None])
    ties, together = shares + shares.T, np.zeros(shares.shape, np.int32)
    members = np.zeros((groups, size), int)
    for group in members:
        group[0], pull = np.argmin(together.diagonal()), np.zeros(len(users))
        for place in range(1, size):
            last = group[place - 1]
            pull += (FIRST_PULL if place == 1 else 1) * ties[last] / (1 + together[last]) ** FATIGUE
            pull[last] = -np.inf
            group[place] = np.argmax(pull)
        together[np.ix_(group, group)] += 1
    return users[members]
