"""Adaptive process noise: how restless the air is, learnt from the misses at the ends of outages.

A measurement that ends an outage removes most of the position's variance, and for a consistent filter the
square of the shift that it causes equals what it removed. A larger shift raises the *activity*, which
multiplies the along-track noise of drag, and smaller ones let it sink back. It never sinks below 1: a storm
gives no warning, so the noise of a calm day must already cover its first outage.
"""

import math

from navsvc.dynamics.vectors import dot, load, plus
from navsvc.estimation.kalman import trace
from navsvc.estimation.records import R
from navsvc.jit import Record, inner

GAIN = 0.15
NEUTRAL_SURPRISE, LARGEST_SURPRISE = 1.2, 9.0
LEAST_LEARNT = 0.1


@inner
def adapt_activity(model: Record, before: Record, after: Record) -> None:
    prior = trace(before.p, R)
    learnt = 1 - trace(after.p, R) / prior
    if learnt > LEAST_LEARNT:
        shift = plus(load(after.x, R), -1.0, load(before.x, R))
        surprise = min(dot(shift, shift) / (learnt * prior), LARGEST_SURPRISE)
        changed = before.activity * math.exp(GAIN * learnt**2 * (surprise - NEUTRAL_SURPRISE))
        after.activity = min(max(changed, 1.0), model.most_activity)
