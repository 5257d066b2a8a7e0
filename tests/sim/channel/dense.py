"""The paper's equations written plainly: complex steering vectors, one ray and one link at a time."""

import itertools

import numpy as np


def direction(azimuth, zenith):
    return np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])


def steering(wave, first_axis, second_axis, rows, columns):
    places = [
        (row - (rows - 1) / 2) * first_axis + (column - (columns - 1) / 2) * second_axis
        for row in range(rows)
        for column in range(columns)
    ]
    return np.exp(1j * np.pi * np.array(places) @ wave)


def element_gain(azimuth, zenith):
    horizontal = min(12 * (np.angle(np.exp(1j * azimuth), deg=True) / 65) ** 2, 30)
    vertical = min(12 * ((np.degrees(zenith) - 90) / 65) ** 2, 30)
    return 10 ** ((8 - min(horizontal + vertical, 30)) / 10)


class DenseLinks:
    def __init__(self, stations, clusters, rays, velocities, radio):
        self.stations, self.clusters, self.rays = stations, clusters, rays
        self.velocities, self.radio = velocities, radio
        self.matrices = {}
        self.beams = {(i, c): self.set_beams(i, j) for (i, c), j in np.ndenumerate(stations) if j >= 0}

    def members(self, vehicle, station):
        return np.flatnonzero((self.clusters.vehicle == vehicle) & (self.clusters.station == station))

    def matrix(self, vehicle, station, boresight, time_s):
        key = (vehicle, station, boresight, time_s)
        if key not in self.matrices:
            radio = self.radio
            shape = (radio.station_rows * radio.station_columns, radio.vehicle_rows * radio.vehicle_columns)
            rays = itertools.product(self.members(vehicle, station), range(20))
            terms = (self.ray(n, m, self.velocities[vehicle], boresight, time_s) for n, m in rays)
            self.matrices[key] = sum(terms, np.zeros(shape))
        return self.matrices[key]

    def ray(self, n, m, velocity, boresight, time_s):
        rays, radio, level = self.rays, self.radio, np.pi / 2
        azimuth, zenith = float(rays.station_azimuth[n, m]), self.clusters.station_zenith[n]
        axes = direction(0, 0), direction(boresight + level, level)
        at_station = steering(direction(azimuth, zenith), *axes, radio.station_rows, radio.station_columns)
        wave = direction(float(rays.vehicle_azimuth[n, m]), float(rays.vehicle_zenith[n, m]))
        heading = np.arctan2(velocity[1], velocity[0])
        axes = direction(heading, level), direction(heading + level, level)
        at_vehicle = steering(wave, *axes, radio.vehicle_rows, radio.vehicle_columns)
        doppler_hz = wave[:2] @ velocity * radio.carrier_hz / 299_792_458
        phasor = np.exp(1j * (float(rays.phase[n, m]) + 2 * np.pi * doppler_hz * time_s))
        amplitude = rays.amplitude[n] * np.sqrt(element_gain(azimuth - boresight, zenith))
        return amplitude * phasor * np.outer(at_station, at_vehicle)

    def set_beams(self, vehicle, station):
        clusters = self.clusters.take(self.members(vehicle, station))
        paths = list(zip(clusters.gain, clusters.station_azimuth, clusters.station_zenith, strict=True))
        boresight = max(
            np.linspace(0, 2 * np.pi, self.radio.station_panels, endpoint=False),
            key=lambda facing: sum(gain * element_gain(az - facing, zenith) for gain, az, zenith in paths),
        )
        old = self.matrix(vehicle, station, boresight, -self.radio.beam_age_s)
        power = np.linalg.matrix_power(old.conj().T @ old / np.linalg.norm(old) ** 2, 16)
        send = power[:, power.diagonal().real.argmax()]
        return boresight, old @ send / np.linalg.norm(old @ send), send / np.linalg.norm(send)

    def gain(self, served, sender):
        """The paper's h̃, or h where the two (vehicle, candidate) pairs are the same."""
        boresight, receive, _ = self.beams[served]
        matrix = self.matrix(sender[0], self.stations[served], boresight, 0.0)
        return receive.conj() @ matrix @ self.beams[sender][2]

    def rates(self, choice):
        radio, rates = self.radio, np.zeros(self.stations.shape)
        watts = 10 ** ((radio.power_dbm - 30) / 10)
        noise = 10 ** ((-174 + radio.noise_figure_db - 30) / 10) * radio.bandwidth_hz
        for served in self.beams:
            others = [(k, c) for k, c in enumerate(choice) if k != served[0] and c >= 0]
            cross = np.array([self.gain(served, other) for other in others])
            printed = radio.interference == "paper"
            interference = abs(sum(watts * cross)) ** 2 if printed else sum(watts * abs(cross) ** 2)
            sinr = watts * abs(self.gain(served, served)) ** 2 / (interference + noise)
            rates[served] = radio.bandwidth_hz * np.log2(1 + sinr)
        return rates
