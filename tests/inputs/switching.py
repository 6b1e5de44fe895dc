"""A plant that turns one way and then the other, and whose two states are measured in turn."""

import numpy as np


def transition(k):
    angle = 0.4 if k % 7 < 3 else -0.9
    return 0.98 * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def measured(k):
    return [[1, 0]] if k % 3 else [[0.5, 2]]


def other_at_step_40(k):
    return transition(k + 3 * (k == 40))


def raises(k):
    return transition(k) if k < 9 else {}[k]


def not_a_number(k):
    return [[1, np.nan if k == 9 else 0]]


def grows(k):
    return np.ones((1 + (k >= 9), 2))
