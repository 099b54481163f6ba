"""Planar Laplace noise (geo-indistinguishability): one displaced point in place of a batch.

There is no real entry to name, so it is compared by the attacker's error and by how far from the
vehicle the answered point lies.
"""

from dataclasses import dataclass

import numpy as np

from impostor.arrays import Floats
from impostor.evaluation.attackers.city import City
from impostor.evaluation.attackers.trellis import normalised, posterior
from impostor.evaluation.attackers.view import View
from impostor.evaluation.batches import Batches, Horizon, Knowledge, asking_rows
from impostor.evaluation.scoring import nearest_guesses
from impostor.grid import Grid
from impostor.traces.fixes import Fixes

MEAN_NOISE_KM = (0.5, 1.0, 2.0, 4.0)
_MAX_QUERIES = 6000
_RUN_QUERIES = 200  # of each vehicle
_CANDIDATES = 48  # cells that the attacker weighs for each point


@dataclass(frozen=True)
class NoiseOutcome:
    epsilon_per_km: float
    displacement_km: float
    least_error_km: float


def planar_laplace(count: int, epsilon_per_km: float, rng: np.random.Generator) -> Floats:
    """Offsets in km, north and east, with density in proportion to exp(−ε·distance)."""
    radius, angle = rng.gamma(2, 1 / epsilon_per_km, count), rng.uniform(0, 2 * np.pi, count)
    return radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]


def cloaking_displacement_km(fixes: Fixes, grid: Grid, every_s: int) -> float:
    """How far from the vehicle a batch's real entry lies: it is the centre of the cell."""
    asked = fixes.take(asking_rows(fixes.on(grid), every_s))
    centres = _km(grid, grid.centre_lat, grid.centre_lon)[asked.on(grid).cell]
    return float(np.linalg.norm(centres - _km(grid, asked.lat, asked.lon), axis=1).mean())


def noise_outcomes(
    fixes: Fixes, knowledge: Knowledge, horizon: Horizon, rng: np.random.Generator
) -> list[NoiseOutcome]:
    """Attack each level of noise with the city's popularity, then with its Markov chain too."""
    grid, city = knowledge.grid, City(knowledge)
    asked = fixes.take(asking_rows(fixes.on(grid), knowledge.every_s))
    position = np.arange(len(asked)) - np.searchsorted(asked.vehicle, asked.vehicle)
    asked = asked.take(np.flatnonzero(position < _RUN_QUERIES)[:_MAX_QUERIES])
    real, points = asked.on(grid).cell, _km(grid, asked.lat, asked.lon)
    centres = _km(grid, grid.centre_lat, grid.centre_lon)
    prior = np.bincount(city.seen.cells[:, 0], minlength=grid.size) + 0.5
    width = min(_CANDIDATES, grid.size)
    # A vehicle is anywhere in its cell, which blunts the peak of the noise.
    blur_km = 0.38 * grid.cell_size_m / 1000

    outcomes = []
    for mean_km in MEAN_NOISE_KM:
        epsilon = 2 / mean_km
        noise = planar_laplace(len(asked), epsilon, rng)
        cells, fit = np.empty((len(asked), width), np.int64), np.empty((len(asked), width))
        for query, point in enumerate(points + noise):
            log_fit = -epsilon * np.sqrt(((centres - point) ** 2).sum(1) + blur_km**2)
            cells[query] = np.argpartition(-log_fit - np.log(prior), width - 1)[:width]
            fit[query] = np.exp(log_fit[cells[query]] - log_fit[cells[query]].max())
        start = asked.time - asked.time % knowledge.interval_s
        view = View(Batches(asked.vehicle, start, cells), horizon, knowledge)
        alone = normalised(fit * prior[cells])
        nodes = np.where(view.first[:, None], alone, fit)
        errors = []
        for belief in (alone, posterior(view.first, nodes, city.transitions(view))):
            named = cells[np.arange(len(cells)), nearest_guesses(belief, cells, grid)]
            errors.append(float(grid.distance_m(named, real).mean() / 1000))
        displacement_km = float(np.linalg.norm(noise, axis=1).mean())
        outcomes.append(NoiseOutcome(epsilon, displacement_km, min(errors)))
    return outcomes


def _km(grid: Grid, lat: Floats, lon: Floats) -> Floats:
    south, west, north, east = grid.edges
    up, across = (
        (lat - south) / (north - south),
        ((lon - west + 90) % 360 - 90) / ((east - west) % 360 or 360),
    )
    return np.c_[up * grid.height_m, across * grid.width_m] / 1000
