"""The filters' equations in plain loops and float64, sharing no code with the library.

A subset is a tuple with a detection's index, or None, for each sensor so far.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from tests.filters.problems import Bernoulli


def observe(target, sensors, subset):
    """<p, f(W|.)> and the updated moments, from one Kalman update with all of the subset's detections stacked."""
    pairs = list(zip(sensors, subset, strict=False))
    score = math.prod(1 - s.detection if n is None else s.detection * s.volume for s, n in pairs)
    hits = [(s, n) for s, n in pairs if n is not None]
    if not hits:
        return score, target.mean, target.covariance
    matrix = np.vstack([s.matrix for s, _ in hits])
    error = np.concatenate([s.detections[n] - s.bias for s, n in hits]) - matrix @ target.mean
    spread = matrix @ target.covariance @ matrix.T + block_diag(*(s.noise for s, _ in hits))
    gain = target.covariance @ matrix.T @ np.linalg.inv(spread)
    score *= multivariate_normal(cov=spread).pdf(error)
    return score, target.mean + gain @ error, target.covariance - gain @ spread @ gain.T


def is_empty(subset):
    return all(n is None for n in subset)


def all_partitions(sensors, targets):
    """Every way to give each target a subset, with no detection used twice."""
    by_sensor = []
    for sensor in sensors:
        options = itertools.product([None, *range(len(sensor.detections))], repeat=targets)
        by_sensor.append([o for o in options if len(set(o) - {None}) == len(o) - o.count(None)])
    return [tuple(zip(*choice, strict=True)) for choice in itertools.product(*by_sensor)]


def clutter_factor(sensors, partition):
    """K_P and the product of Gamma_i."""
    factor = 1.0
    for index, sensor in enumerate(sensors):
        clutter = len(sensor.detections) - sum(subset[index] is not None for subset in partition)
        factor *= (
            _count_probability(sensor.count_probability, clutter)
            * math.factorial(clutter)
            / sensor.volume ** len(sensor.detections)
        )
    return factor


@functools.cache
def _count_probability(law, count):
    return law(count)


def ms_member(targets, sensors, partitions):
    """The Theorem's components by parent and subset, and the log-likelihood."""
    seen = functools.cache(lambda j, subset: observe(targets[j], sensors, subset))

    def phi(j, subset):
        r = targets[j].existence
        return r * seen(j, subset)[0] + (1 - r) * is_empty(subset)

    weights = [clutter_factor(sensors, p) * math.prod(phi(*pair) for pair in enumerate(p)) for p in partitions]
    total, existence = sum(weights), defaultdict(float)
    for partition, weight in zip(partitions, weights, strict=True):
        for j, subset in enumerate(partition):
            existence[j, subset] += weight / total * targets[j].existence * seen(j, subset)[0] / phi(j, subset)
    return {key: Bernoulli(r, *seen(*key)[1:]) for key, r in existence.items()}, math.log(total)


def greedy_subsets(target, sensors, width):
    """Algorithm 1, with each detection's factor divided by the clutter rate."""

    def score(subset):
        rates = math.prod(sensor.rate for sensor, n in zip(sensors, subset, strict=False) if n is not None)
        return target.existence * observe(target, sensors, subset)[0] / rates

    paths = [()]
    for sensor in sensors:
        missed, *others = [(*path, n) for n in [None, *range(len(sensor.detections))] for path in paths]
        paths = [missed, *sorted(others, key=score, reverse=True)[:width]]
    return [(path, score(path) + (1 - target.existence) * is_empty(path)) for path in paths]


def greedy_partitions(subsets_by_target, width):
    """Algorithms 2 and 3."""
    beam = [((), 1.0)]
    for subsets in subsets_by_target:
        longer = [
            ((*partition, subset), weight * score)
            for partition, weight in beam
            for subset, score in subsets
            if not any(a is not None and a == b for other in partition for a, b in zip(subset, other, strict=True))
        ]
        beam = sorted(longer, key=lambda pair: pair[1], reverse=True)[:width]
    return [partition for partition, _ in beam]


def merged(parts):
    total = sum(one.existence for one in parts)
    mean = sum(one.existence * one.mean for one in parts) / total
    second = sum(one.existence * (one.covariance + np.outer(one.mean - mean, one.mean - mean)) for one in parts)
    return Bernoulli(total, mean, second / total)


def iid_cluster_bayes(components, cardinality, sensors):
    """Bayes' rule for n independent targets drawn from one mixture: the PHD, the law of n, the log-likelihood."""
    shares = np.array([one.existence for one in components]) / sum(one.existence for one in components)
    seen = functools.cache(lambda subset: [observe(one, sensors, subset) for one in components])
    evidence = functools.cache(lambda subset: shares @ [score for score, _, _ in seen(subset)])
    law, expected_uses = np.zeros(len(cardinality)), defaultdict(float)
    for count, prior in enumerate(cardinality):
        for partition in all_partitions(sensors, count):
            weight = prior * clutter_factor(sensors, partition) * math.prod(map(evidence, partition))
            law[count] += weight
            for subset in partition:
                expected_uses[subset] += weight
    phd = [
        Bernoulli(uses / law.sum() * share * score / evidence(subset), mean, covariance)
        for subset, uses in expected_uses.items()
        if uses
        for share, (score, mean, covariance) in zip(shares, seen(subset), strict=True)
    ]
    return phd, law / law.sum(), math.log(law.sum())


def cbmember(targets, sensors, gate):
    for sensor in sensors:
        pd, updated = sensor.detection, []
        for n in range(len(sensor.detections)):
            seen = [(one.existence, *observe(one, [sensor], (n,))) for one in targets]
            numerator = sum(r * (1 - r) * a / (1 - r * pd) ** 2 for r, a, _, _ in seen)
            denominator = sensor.rate + sum(r * a / (1 - r * pd) for r, a, _, _ in seen)
            parts = [Bernoulli(r / (1 - r) * a, mean, covariance) for r, a, mean, covariance in seen]
            top = max(parts, key=lambda part: part.existence)
            near = [
                p for p in parts if (p.mean - top.mean) @ np.linalg.solve(top.covariance, p.mean - top.mean) <= gate
            ]
            updated.append(merged(near)._replace(existence=numerator / denominator))
        targets = [t._replace(existence=t.existence * (1 - pd) / (1 - t.existence * pd)) for t in targets] + updated
    return targets


def phd(components, sensors):
    """The Gaussian-mixture PHD update for each sensor in turn, and the log-likelihood."""
    log_likelihood = 0.0
    for sensor in sensors:
        updated = [one._replace(existence=one.existence * (1 - sensor.detection)) for one in components]
        log_likelihood -= sensor.rate + sensor.detection * sum(one.existence for one in components)
        for n in range(len(sensor.detections)):
            seen = [(one.existence, *observe(one, [sensor], (n,))) for one in components]
            total = sensor.rate + sum(weight * score for weight, score, _, _ in seen)
            updated += [Bernoulli(weight * score / total, *moments) for weight, score, *moments in seen]
            log_likelihood += math.log(total / sensor.volume)
        components = updated
    return components, log_likelihood


def glmb(targets, sensors):
    """The weight of every set of living targets with every partition among them, and each one's updated means."""
    for alive in itertools.product([False, True], repeat=len(targets)):
        prior = math.prod(t.existence if lives else 1 - t.existence for t, lives in zip(targets, alive, strict=True))
        living = list(itertools.compress(targets, alive))
        for partition in all_partitions(sensors, len(living)):
            seen = [observe(target, sensors, subset) for target, subset in zip(living, partition, strict=True)]
            weight = prior * clutter_factor(sensors, partition) * math.prod(score for score, _, _ in seen)
            yield weight, [mean for _, mean, _ in seen]


def gnn(targets, sensors):
    """Each sensor's likeliest assignment, out of all of them, and each track's likelihood ratio test."""
    for sensor in sensors:

        def outcome(target, subset, sensor=sensor):
            score, *moments = observe(target, [sensor], subset)
            exists = target.existence * score / (1 if is_empty(subset) else sensor.rate)
            return 1 - target.existence + exists, Bernoulli(exists / (1 - target.existence + exists), *moments)

        options = [list(map(outcome, targets, partition)) for partition in all_partitions([sensor], len(targets))]
        targets = [one for _, one in max(options, key=lambda option: math.prod(weight for weight, _ in option))]
    return targets
