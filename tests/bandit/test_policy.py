"""What the base class gives every policy: times, and the bonus for staying."""

import numpy as np
import pytest

from mmkernel.bandit import Policy
from mmkernel.errors import InputError
from tests.bandit import toy

PAIR = np.array([[[0, 0, 10, 0, 0], [1, 0, 20, 0, 0]]], float)


class Told(Policy):
    index = (0.0, 0.0)

    def score(self, vehicles, contexts, mask):
        return np.array([self.index])

    def learn(self, vehicles, contexts, rewards):
        self.learned = self.given_time


class Released(Told):
    def update(self, vehicles, contexts, rewards):
        super().update(vehicles, contexts, rewards)


def test_time_reaches_learn_and_spares_overrides_that_take_none():
    for policy, time, expected in ((Told(), {"time": 7}, 7.0), (Released(), {}, None)):
        policy.update([0], PAIR[:, 0], [1.0], **time)
        assert policy.learned == expected
    with pytest.raises(InputError, match="time"):
        Told().update([0], PAIR[:, 0], [1.0], time="noon")


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.parametrize(("lead", "station"), [(0.9, 1), (1.1, 0)])
def test_a_vehicle_leaves_only_for_a_lead_above_the_bonus(unit, lead, station):
    policy = Told(stay_bonus=0.5)
    policy.index = (0.0, 1.0)
    chosen = policy.select([3], PAIR).context
    policy.update([3, 3], chosen[[0, 0]], unit * np.array([-92.0, -88.0]))  # a deviation of 2
    policy.index = (lead * unit, 0.0)
    assert policy.select([3], PAIR).station == station
    policy.remove_vehicles([3])
    assert policy.select([3], PAIR).station == 0


@pytest.mark.parametrize("compact", [False, True])
def test_the_bonus_cuts_handovers_and_is_saved(compact, tmp_path):
    changes = []
    for bonus in (0.0, 1.0):
        bandit, last = toy.bandit(compact, stay_bonus=bonus), {}
        changes.append(0)
        for t in range(40):
            for vehicle, station in zip(toy.period(t)[0], toy.step(bandit, t)[0].station, strict=True):
                changes[-1] += last.get(vehicle, station) != station
                last[vehicle] = station
    assert changes[1] < changes[0]
    bandit.save(tmp_path / "saved")
    twin = type(bandit).load(tmp_path / "saved")
    for t in range(40, 50):
        toy.assert_same(toy.step(bandit, t)[0], toy.step(twin, t)[0])


@pytest.mark.parametrize(
    ("options", "rewards", "mean", "std"),
    [
        ({"prior_level": 1.0}, [8, 12], 10, 2),
        ({"prior_level": 0.6}, [8, 12], 6, 2),
        ({"prior_level": 0.5}, [-92, -88], -92, 2),
        ({"prior": "paper"}, [8, 12], 0, 1),
    ],
)
def test_the_prior_of_an_untried_station(options, rewards, mean, std):
    bandit = toy.bandit(**options)
    bandit.update([0, 0], PAIR[0, [0, 0]], rewards)
    decision = bandit.select([0], PAIR)
    assert (decision.mean[0, 1], decision.std[0, 1]) == pytest.approx((mean, std))
