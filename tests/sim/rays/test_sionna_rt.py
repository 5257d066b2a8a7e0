import importlib.metadata
import importlib.util
import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmkernel.errors import InputError
from mmkernel.sim.rays import sionna_rt, trace
from tests.sim.rays.scenes import CARRIER_HZ, canyon

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("mitsuba"), reason="needs the sionna extra")


def test_the_mesh_covers_the_walls_roofs_and_ground():
    corners = sionna_rt.triangles(canyon(), np.array([[100.0, 0]]))
    areas = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1) / 2
    assert areas.sum() == pytest.approx(30 * (4 * 250 + 2 * 18 + 2 * 22) + 250 * (18 + 22) + 1100 * 1000)


def test_a_missing_sionna_names_the_extra(monkeypatch):
    def version(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", version)
    with pytest.raises(InputError, match=r"mmkernel\[sionna\]"):
        trace(canyon(), CARRIER_HZ, tracer="sionna")


@needs_sionna
@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="Sionna RT needs no LLVM on a GPU")
def test_a_missing_llvm_is_an_error_and_not_an_abort(monkeypatch, tmp_path):
    monkeypatch.setenv("DRJIT_LIBLLVM_PATH", str(tmp_path / "libLLVM.so"))
    with pytest.raises(InputError, match="libllvm19"):
        trace(canyon(), CARRIER_HZ, tracer="sionna")


@needs_sionna
def test_both_tracers_agree_in_a_street_canyon():
    scene = replace(canyon(), stations_m=np.array([(0, 3, 10.0)]))  # off the road, so that no two gains tie
    try:
        theirs = trace(scene, CARRIER_HZ, tracer="sionna").paths([(31, 0), (91, 0)])
    except InputError as error:
        if "libllvm19" not in str(error):
            raise
        pytest.skip(str(error))
    ours = trace(scene, CARRIER_HZ).paths([(31, 0), (91, 0)])
    assert len(ours) == len(theirs) == 16
    assert_allclose(theirs.gain, ours.gain, rtol=0.01)
    for name in ("vehicle", "bounces", "length_m", "station_zenith", "vehicle_zenith"):
        assert_allclose(getattr(theirs, name), getattr(ours, name), atol=0.01)
    for name in ("station_azimuth", "vehicle_azimuth"):
        assert_allclose(np.exp(1j * getattr(theirs, name)), np.exp(1j * getattr(ours, name)), atol=1e-3)
