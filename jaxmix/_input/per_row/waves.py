"""Turn a panel's times into the waves of a chain, whatever their origin and units."""

import numpy as np

from ..._records.panel import Clock

# A gap is a whole number of steps if it is within this much of one, as calendar months are.
SLACK = 0.15
# Waves are evenly spaced only if the typical gap between a subject's rows is at most so many.
TYPICAL_GAP = 4
# Subjects share their times if those number at most so many for each row of the longest.
SHARED_TIMES = 2
MOST_MATRICES = 50


def positions(subjects: np.ndarray) -> np.ndarray:
    """Each row's place among its subject's, for rows in sequence."""
    return np.arange(len(subjects)) - np.searchsorted(subjects, subjects)


def clock_of(subjects: np.ndarray, times: np.ndarray, varying: bool) -> Clock:
    """Find the waves of rows in sequence.

    They are evenly spaced if they can be. Otherwise, and for a matrix at each step, they are the
    distinct times, if the subjects share those. Failing both, a subject's rows are consecutive.
    """
    gaps, distinct = np.diff(times)[np.diff(subjects) == 0], np.unique(times)
    if not len(gaps):
        return Clock()
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    ratios = gaps / step
    even = (abs(ratios - ratios.round()) <= SLACK).all() and np.median(ratios) <= TYPICAL_GAP
    shared = len(distinct) <= min(SHARED_TIMES * (positions(subjects).max() + 1), len(times) / 2)
    if shared and (varying or not even):
        return Clock(tuple(distinct.tolist()))
    return Clock((float(distinct[0]),), step) if even else Clock()


def waves_of(clock: Clock, subjects: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """The waves of rows in sequence. A time that is at no wave gets NaN."""
    if times is None or not clock.times:
        return 1.0 * positions(subjects)
    if not clock.step:
        known = np.array(clock.times)
        nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        return np.where(abs(times - known[nearest]) <= 1e-6 * np.ptp(known), nearest, np.nan)
    # A subject may be seen a little after each wave, so its later rows are counted from its first.
    first, steps = positions(subjects) == 0, np.diff(times, prepend=times[0]) / clock.step
    whole = np.where(first, np.floor((times - clock.times[0]) / clock.step + SLACK), steps.round())
    passed = whole.cumsum()
    waves = passed - (passed - whole)[np.searchsorted(subjects, subjects)]
    return np.where(
        np.where(first, whole >= 0, (abs(steps - whole) <= SLACK) & (whole > 0)), waves, np.nan
    )
