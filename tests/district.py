"""Nine stations whose rates differ by direction, vehicles that circle among them, and the logs they leave."""

import numpy as np
import pandas as pd

MASTS = np.array([east + 1j * north for north in (-150, 0, 150) for east in (-150, 0, 150)])
MASTS_M = np.column_stack([MASTS.real, MASTS.imag])
RANGE_M = 200


def places(t, count=8):
    vehicles = np.arange(count)
    radii = 50 + vehicles % 4 * 40
    return radii * np.exp(1j * (2.3 * vehicles + (7 + vehicles % 3) / radii * t * (-1) ** (vehicles // 4)))


def period(t, count=8, masts=MASTS):
    """Contexts, their mask, and their true mean rates in Mbit/s."""
    seen = places(t, count)[:, None] - masts
    contexts = np.zeros((*seen.shape, 5))
    contexts[..., 0], contexts[..., 1], contexts[..., 2] = np.arange(len(masts)), np.angle(seen), abs(seen)
    nats = 5 - 2 * np.log(abs(seen) / 100 + 0.2) + 3 * np.sin(2 * np.angle(seen) + 1.7 * contexts[..., 0])
    return contexts, abs(seen) < RANGE_M, 100 * np.logaddexp(0, nats)


def table(periods=300, count=8, explores=0.0, masts=MASTS, gains=1.0, by="rate"):
    """The log of a network that takes the best station, or with probability ``explores`` any."""
    rng, parts, vehicles = np.random.default_rng(0), [], np.arange(count)
    for t in range(periods):
        contexts, mask, rates = period(t, count, masts)
        rates = (rates * gains + rng.normal(0, 30, mask.shape)).clip(0)
        index = rates if by == "rate" else -contexts[..., 2]
        index = np.where(rng.random((count, 1)) < explores, rng.random(mask.shape), index)
        chosen = vehicles, np.where(mask, index, -np.inf).argmax(axis=1)
        parts.append(np.column_stack([np.full(count, t), vehicles, contexts[chosen][:, :3], rates[chosen]]))
    columns = ["time", "vehicle", "station", "angle", "distance", "rate"]
    return pd.DataFrame(np.vstack(parts), columns=columns).astype({"station": int, "vehicle": int})


def on_the_map(rows, masts=MASTS):
    """The same log with positions in place of angles and distances, and its stations."""
    at = masts[rows.station] + rows.distance.to_numpy() * np.exp(1j * rows.angle.to_numpy())
    stations = pd.DataFrame({"station": range(len(masts)), "x": masts.real, "y": masts.imag})
    return rows.drop(columns=["angle", "distance"]).assign(x=at.real, y=at.imag), stations


def regrets(policy, periods=range(1000, 1040), unit=lambda rates: rates):
    """The mean regret of each period, in Mbit/s."""
    found, vehicles = [], np.arange(8)
    for t in periods:
        contexts, mask, rates = period(t)
        decision = policy.select(vehicles, contexts, mask)
        earned = rates[vehicles, decision.choice]
        policy.update(vehicles, decision.context, unit(earned + np.random.default_rng(t).normal(0, 30, 8)))
        found.append(np.mean((rates * mask).max(axis=1) - earned))
    return np.array(found)
