"""The textbook Kalman filter and Bryson–Frazier smoother in 400-digit decimals, sharing no code with the package."""

import decimal

import numpy as np

exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])


def smooth_in_decimals(F, H, q, r, x0, P0, z):
    """`r` holds each value's variance. Returns the means and deviations, first filtered and then smoothed."""
    with decimal.localcontext(prec=400):
        F, H, Q, r, x, P = map(exact, (F, H, q, r, x0, P0))
        identity = exact(np.eye(len(x)))
        filtered, updates = [], []
        for sample in z:
            x, P = F @ x, F @ P @ F.T + Q
            updates.append([])
            for h, variance, value in zip(H, r, sample, strict=True):
                if not np.isnan(value):
                    S, innovation = h @ P @ h + variance, decimal.Decimal(value) - h @ x
                    gain = P @ h / S
                    x, P = x + gain * innovation, P - np.outer(gain, gain) * S
                    updates[-1].append((h, S, innovation, identity - np.outer(gain, h)))
            filtered.append((x, P))

        smoothed, score, information = [], 0 * x, 0 * P
        for (x, P), step in zip(filtered[::-1], updates[::-1], strict=True):
            smoothed.insert(0, (x + P @ score, P - P @ information @ P))
            for h, S, innovation, A in step[::-1]:
                score, information = A.T @ score + h * innovation / S, A.T @ information @ A + np.outer(h, h) / S
            score, information = F.T @ score, F.T @ information @ F
        return [
            (np.array([x for x, _ in steps], float), np.sqrt(np.abs(np.array([P.diagonal() for _, P in steps], float))))
            for steps in (filtered, smoothed)
        ]
