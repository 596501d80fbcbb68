"""Which tanks share a pipe: stepwise regression on the linearised model."""

import numpy as np

from planner.arrays import Bools, Floats

_PIPE_COST = 5.0  # in chi-square: what a pipe must explain to be believed
_CROSSING_COST = 2.0  # for each pair of pipes that no tree could hold; loops exist, but are rare
_MIN_GAIN = 0.3


def layout_cost(pipes: Bools) -> float:
    return _PIPE_COST * len(pipes) + _CROSSING_COST * float(_crossings(pipes, pipes).sum()) / 2


def nearby_pipes(pipes: Bools, most: int, rng: np.random.Generator) -> Bools:
    """Pipes to try: two branches joined, or one cut from another. Past `most`, mainly those that keep a tree."""
    branches = np.vstack([np.eye(pipes.shape[1], dtype=bool), pipes])
    first, second = np.triu_indices(len(branches), 1)
    joined = np.vstack([branches[first] | branches[second], branches[first] ^ branches[second]])
    found = np.vstack([pipes, joined[joined.sum(axis=1) > 1]])
    packed = np.packbits(found, axis=1)
    firsts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True)[1]
    found = found[firsts[firsts >= len(pipes)]]
    rank = rng.random(len(found)) * (1 + _crossings(found, pipes).sum(axis=1)) ** 2
    chosen: Bools = found[np.argsort(rank)[:most]]
    return chosen


def choose_pipes(
    columns: Floats, target: Floats, prior: tuple[Floats, Floats], pipes: Bools, held: int, fixed: int, moves: int
) -> list[int]:
    """Indices into `pipes` after at most `moves` additions, removals and swaps.

    The last columns belong to `pipes`, of which the first `held` are in the model now and the first `fixed` must
    stay. Rows are scaled to unit noise, and `prior` is each column's mean and precision.
    """
    mean, precision = prior
    offset = columns.shape[1] - len(pipes)
    first_loose = offset + fixed
    chosen = list(range(offset + held))
    gram = columns[:, chosen].T @ columns
    norms = np.einsum("ij,ij->j", columns, columns) + precision
    moments = columns.T @ target + precision * mean
    for _ in range(moves):
        covariance = np.linalg.inv(gram[:, chosen] + np.diag(precision[chosen]))
        values = covariance @ moments[chosen]
        shift = covariance @ gram
        novelty = np.maximum(norms - np.einsum("ij,ij->j", gram, shift), precision)[offset:]
        added = (moments - values @ gram)[offset:] / novelty
        present = [column - offset for column in chosen[offset:]]
        crossing = _CROSSING_COST * _crossings(pipes[present], pipes)
        cost = _PIPE_COST + crossing.sum(axis=0)
        add_gain = added**2 * novelty - cost
        add_gain[present] = -np.inf

        loose, variance = values[first_loose:, None], np.diag(covariance)[first_loose:, None]
        shift, saved = shift[first_loose:, offset:], cost[present[fixed:], None]
        drop_gain = saved - np.sign(loose) * loose**2 / variance
        after, variance_after = loose - shift * added, variance + shift**2 / novelty
        swap_gain = add_gain + saved + crossing[fixed:] - after**2 / variance_after
        swap_gain[added + shift / novelty * after / variance_after <= 0] = -np.inf
        add_gain[added <= 0] = -np.inf

        # The last row drops nothing, and the last column adds nothing.
        gain = np.block([[swap_gain, drop_gain], [add_gain, np.array([_MIN_GAIN])]])
        drop, add = (int(index) for index in np.unravel_index(np.argmax(gain), gain.shape))
        if gain[drop, add] <= _MIN_GAIN:
            break
        if drop < len(loose):
            del chosen[first_loose + drop]
            gram = np.delete(gram, first_loose + drop, axis=0)
        if add < len(pipes):
            chosen.append(offset + add)
            gram = np.vstack([gram, columns[:, offset + add] @ columns])
    return [column - offset for column in chosen[offset:]]


def _crossings(first: Bools, second: Bools) -> Bools:
    """[first, second]: they share some tanks, yet neither lies beyond the other."""
    common = first.astype(np.float32) @ second.T.astype(np.float32)
    crossing: Bools = (common > 0) & (common < first.sum(axis=1)[:, None]) & (common < second.sum(axis=1))
    return crossing
