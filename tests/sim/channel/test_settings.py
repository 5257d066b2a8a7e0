import pytest

from mmkernel.errors import InputError
from mmkernel.sim.channel import RadioSettings


def test_powers_are_converted_to_watts():
    radio = RadioSettings(power_dbm=20, bandwidth_hz=1e6, noise_figure_db=4)
    assert radio.power_w == pytest.approx(0.1)
    assert radio.noise_w * 1e14 == pytest.approx(1)  # -110 dBm


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", "cdl"),
        ("tracer", None),
        ("interference", "coherent"),
        ("carrier_hz", 28),
        ("bandwidth_hz", "100e6"),
        ("power_dbm", float("nan")),
        ("beam_age_s", -1e-3),
        ("noise_figure_db", True),
        ("station_rows", 0),
        ("vehicle_columns", 2.5),
        ("station_panels", 10**6),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=rf"radio\.{name} must be"):
        RadioSettings(**{name: value})
