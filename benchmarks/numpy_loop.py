"""A peer for the loss benchmark: the paper's vehicle with uplink loss, as a plain NumPy loop batched over the trials.

It shares no code with the product. It does less, too: it is told the loss rate, never revises a step, and counts no
bytes. Its one result is the RMSE over all states.
"""

import numpy as np
from scipy.special import digamma, softmax

STEPS, TRIGGER_Y, FIRST_R = 150, 0.015, 150.0
F = np.array([[1.0, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
H = np.eye(2, 4)
TRUE_Q, TRUE_R = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)), np.array([[1, 0.5], [0.5, 1]])
BANK, BANK_DOF, RHO = np.multiply.outer([1.0, 2, 3, 9, 10], np.eye(4)), 10.0, 0.997


def outer(v: np.ndarray) -> np.ndarray:
    return v[:, :, None] * v[:, None, :]


def update(x: np.ndarray, P: np.ndarray, R: np.ndarray, innovation: np.ndarray, arrived: np.ndarray, loss: float):
    """The Kalman update. A step with no message is a mixture of a silence and a loss. Also returns E[v vᵀ]."""
    sigma = H @ P @ H.T + R + ~arrived[:, None, None] * np.eye(2) / TRIGGER_Y
    precision = np.linalg.inv(sigma)
    gain = P @ H.T @ precision
    silent = (1 - loss) / (TRIGGER_Y * np.sqrt(np.linalg.det(sigma)))
    weight = np.where(arrived, 1.0, silent / (silent + loss))[:, None, None]
    residual = (R @ precision @ innovation[..., None])[..., 0]
    scatter = R - weight * (R @ precision @ R) + outer(residual)
    return x + (gain @ innovation[..., None])[..., 0], P - weight * (gain @ H @ P), scatter


class ClsetKf:
    def __init__(self, x: np.ndarray) -> None:
        self.x, self.P = x, np.tile(100 * np.eye(4), (len(x), 1, 1))

    def step(self, innovation: np.ndarray, arrived: np.ndarray, loss: float) -> None:
        P = F @ self.P @ F.T + 4 * np.eye(4)
        self.x, self.P, _ = update(self.x @ F.T, P, FIRST_R * np.eye(2), innovation, arrived, loss)


class Etvbf(ClsetKf):
    def __init__(self, x: np.ndarray) -> None:
        super().__init__(x)
        self.R, self.R_dof = np.tile(FIRST_R * np.eye(2), (len(x), 1, 1)), 5.0
        self.alpha = np.ones((len(x), len(BANK)))

    def step(self, innovation: np.ndarray, arrived: np.ndarray, loss: float) -> None:
        x = x_prior = self.x @ F.T
        candidates = (F @ self.P @ F.T)[:, None] + BANK
        log_determinants = np.linalg.slogdet(candidates)[1]
        R_scale, self.R_dof = RHO * self.R_dof * self.R, RHO * self.R_dof + 1
        alpha = alpha_prior = RHO * self.alpha
        chi = alpha / alpha.sum(axis=1, keepdims=True)
        P_predicted = np.einsum("tj,tjab->tab", chi, candidates)
        for _ in range(50):
            x_old = x
            x, P, scatter = update(x_prior, P_predicted, self.R, innovation, arrived, loss)
            mixed = np.einsum("tj,tjab->tab", chi, candidates)
            P_predicted = (BANK_DOF * mixed + P + outer(x - x_prior)) / (BANK_DOF + 1)
            self.R = (R_scale + scatter) / self.R_dof
            fits = np.einsum("tjab,tab->tj", candidates, np.linalg.inv(P_predicted))
            chi = softmax(0.5 * BANK_DOF * (log_determinants - fits) + digamma(alpha), axis=1)
            alpha = alpha_prior + chi
            if (np.linalg.norm(x - x_old, axis=1) <= 1e-8 * np.linalg.norm(x_old, axis=1)).all():
                break
        self.x, self.P, self.alpha = x, P, alpha


def simulate(filter_name: str, trials: int, loss: float) -> float:
    rng = np.random.default_rng(0)
    truth = np.tile([100.0, 100, 10, 10], (trials, 1))
    estimator = {"etvbf": Etvbf, "clset-kf": ClsetKf}[filter_name](truth + 10 * rng.standard_normal(truth.shape))
    squared_error = 0.0
    for k in range(1, STEPS + 1):
        swing = np.cos(np.pi * k / 500)
        truth = truth @ F.T + rng.standard_normal((trials, 4)) @ np.linalg.cholesky((6 + 0.5 * swing) * TRUE_Q).T
        z = truth @ H.T + rng.standard_normal((trials, 2)) @ np.linalg.cholesky((100 + 50 * swing) * TRUE_R).T
        error = z - estimator.x @ F.T @ H.T
        is_sent = rng.random(trials) > np.exp(-0.5 * TRIGGER_Y * np.square(error).sum(axis=1))
        arrived = is_sent & (rng.random(trials) >= loss)
        estimator.step(error * arrived[:, None], arrived, loss)
        squared_error += np.square(estimator.x - truth).mean()
    return float(np.sqrt(squared_error / STEPS))
