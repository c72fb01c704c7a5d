"""Seeded synthetic weather and load, by the hour."""

import numpy as np
from scipy.signal import lfilter

from qp.arrays import Floats


def red_noise(rng: np.random.Generator, hours: int, xy: Floats, memory: float, reach: float) -> Floats:
    """Unit-variance noise (hours x sites), correlated over `memory` hours and `reach` km."""
    distance = np.linalg.norm(xy[:, None] - xy[None], axis=2)
    mix = np.linalg.cholesky(np.exp(-distance / reach) + 1e-9 * np.eye(len(xy)))
    a = np.exp(-1 / memory)
    white = rng.standard_normal((hours + 500, len(xy))) @ mix.T
    return lfilter([np.sqrt(1 - a * a)], [1, -a], white, axis=0)[500:]


def year(rng: np.random.Generator, xy: Floats, hours: int = 8760) -> tuple[Floats, Floats, Floats, Floats]:
    """Capacity factors of wind and solar, load about 1, and temperature in Celsius; each hours x sites."""
    t = np.arange(hours)[:, None]
    winter, hour = np.cos(2 * np.pi * (t / 24 + 10) / 365), t % 24
    north = xy[:, 1] / 1000
    speed = (6.3 + 1.6 * north + 1.1 * winter) * np.exp(0.42 * red_noise(rng, hours, xy, 30, 600) - 0.05)
    wind = 0.93 * np.clip((speed**3 - 27) / (12.5**3 - 27), 0, 1) * (speed < 25)
    latitude, declination = np.radians(45 + 9 * north), np.radians(-23.4 * winter)
    sun = np.sin(latitude) * np.sin(declination) - np.cos(latitude) * np.cos(declination) * np.cos(np.pi * hour / 12)
    solar = np.clip(sun, 0, None) * np.clip(0.62 + 0.22 * red_noise(rng, hours, xy, 18, 400), 0.12, 0.95)
    temperature = 10 - 10 * winter - 3 * np.cos(np.pi * (hour - 3) / 12) + 3.5 * red_noise(rng, hours, xy, 90, 900)
    daily = 0.12 * np.exp(-(((hour - 11) / 3.5) ** 2)) + 0.16 * np.exp(-(((hour - 18.5) / 2.5) ** 2))
    daily = daily - 0.14 * np.exp(-(((hour - 3) / 3) ** 2))
    load = (1 + daily + 0.008 * (10 - temperature)) * np.where((t // 24) % 7 >= 5, 0.87, 1)
    load = load * (1 + 0.02 * red_noise(rng, hours, xy, 4, 100))
    wind, solar = (np.where(factor < 0.01, 0, factor).round(4) for factor in (wind, solar))
    return wind, solar, load.round(4), temperature


def coarse(series: Floats, snapshots: int, step: int) -> Floats:
    """The first `snapshots` means over `step` hours."""
    return series[: snapshots * step].reshape(snapshots, step, -1).mean(axis=1).round(4)
