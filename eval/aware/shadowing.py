"""A channel unlike the simulator's: path loss, shadowing that changes every 10 m, and no interference."""

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.channel.pathloss import RandomFields, Sightlines
from mmkernel.sim.scene import Fleet, Scene

SHADOWING_DB, CORRELATION_M, FADING_DB, BEAMS_DB = 6.0, 10.0, 2.0, 20.0


class QuietLinks:
    """Links whose rates do not depend on the other vehicles."""

    noise_w = 1.0

    def __init__(self, stations: Ints, ratios: Floats, bandwidth_hz: float) -> None:
        self.stations, self.signal_w, self._bandwidth_hz = stations, ratios, bandwidth_hz

    def rates(self, choice: Ints) -> Floats:
        return self._bandwidth_hz * np.log2(1 + self.signal_w)

    def coupling_w(self) -> Floats:
        return np.zeros(self.stations.shape * 2)


class ShadowedChannel:
    """UMi's loss without line of sight, whatever the buildings."""

    def __init__(self, scene: Scene, radio: RadioSettings, seed: int) -> None:
        self._stations_m, self._radio, self._seed = scene.stations_m, radio, seed
        self._shadowing = RandomFields(len(scene.stations_m), 1, np.random.default_rng(seed))

    def links(self, period: int, fleet: Fleet, candidates: Ints) -> QuietLinks:
        real, radio = candidates >= 0, self._radio
        station, positions_m = candidates[real], fleet.positions_m[real.nonzero()[0]]
        loss_db = Sightlines.between(self._stations_m[station], positions_m).path_loss_db(
            False, radio.carrier_hz
        )
        loss_db += SHADOWING_DB * self._shadowing.at(station, positions_m, slice(1), CORRELATION_M)[:, 0]
        loss_db += np.random.default_rng([self._seed, period]).normal(0, FADING_DB, len(station))
        ratios = np.zeros(candidates.shape)
        ratios[real] = radio.power_w / radio.noise_w * 10 ** ((BEAMS_DB - loss_db) / 10)
        return QuietLinks(candidates, ratios, radio.bandwidth_hz)
