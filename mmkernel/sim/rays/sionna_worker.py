"""The process that runs Sionna RT. It replaces the job file it is given with the paths it finds."""

import sys

import mitsuba as mi
import numpy as np
from scipy.constants import speed_of_light
from sionna import rt

from mmkernel.basics import Floats, Ints
from mmkernel.io import State, load_state, save_state
from mmkernel.sim.rays.paths import MAX_BOUNCES, RANGE_M, Paths, merge
from mmkernel.sim.rays.sionna_rt import EXCHANGE

BATCH = 100
"""Receivers a call. Sionna tells candidates apart by hash, and loses some when there are too many."""
THICKNESS_M = 5.0
"""Sionna's surfaces are slabs. One this thick reflects like a half-space."""


def build_scene(triangles_m: Floats, carrier_hz: float) -> rt.Scene:
    """Concrete surfaces, and one isotropic, vertically polarised antenna at each end."""
    mesh = mi.Mesh("city", vertex_count=3 * len(triangles_m), face_count=len(triangles_m))
    buffers = mi.traverse(mesh)
    buffers["vertex_positions"] = triangles_m.astype(np.float32).ravel()
    buffers["faces"] = np.arange(3 * len(triangles_m), dtype=np.uint32)
    buffers.update()
    concrete = rt.ITURadioMaterial("concrete", "concrete", thickness=THICKNESS_M)
    scene = rt.load_scene()
    scene.edit(add=rt.SceneObject(mi_mesh=mesh, name="city", radio_material=concrete))
    scene.frequency = carrier_hz
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    return scene


def solve(scene: rt.Scene, solver: rt.PathSolver, job: State, station: int, receivers: Ints) -> Paths:
    """The paths from one station to some of the job's receivers."""
    devices = [rt.Transmitter("station", job["stations_m"][station].tolist())]
    devices += [rt.Receiver(f"point-{row}", job["receivers_m"][row].tolist()) for row in receivers]
    for device in devices:
        scene.add(device)
    found = solver(scene, max_depth=MAX_BOUNCES, samples_per_src=job["samples"], refraction=False)
    for device in devices:
        scene.remove(device.name)

    valid = found.valid.numpy().reshape(len(receivers), -1)

    def column(tensor: mi.TensorXf) -> Floats:
        return tensor.numpy().reshape(valid.shape)[valid].astype(np.float64)

    bounces = (found.interactions.numpy() != rt.InteractionType.NONE).sum(axis=0)
    return Paths(
        vehicle=receivers[valid.nonzero()[0]],
        station=np.full(valid.sum(), station),
        gain=column(found.a[0]) ** 2 + column(found.a[1]) ** 2,
        length_m=column(found.tau) * speed_of_light,
        bounces=bounces.reshape(valid.shape)[valid],
        station_azimuth=column(found.phi_t),
        station_zenith=column(found.theta_t),
        vehicle_azimuth=column(found.phi_r),
        vehicle_zenith=column(found.theta_r),
    )


def main(exchange: str) -> None:
    job = load_state(exchange, *EXCHANGE)
    scene, solver = build_scene(job["triangles_m"], job["carrier_hz"]), rt.PathSolver(deterministic=True)
    parts = []
    for station, station_m in enumerate(job["stations_m"]):
        near = np.flatnonzero(np.hypot(*(job["receivers_m"] - station_m)[:, :2].T) <= RANGE_M)
        parts += [solve(scene, solver, job, station, near[i : i + BATCH]) for i in range(0, len(near), BATCH)]
    save_state(exchange, *EXCHANGE, vars(merge(parts)))


if __name__ == "__main__":
    main(sys.argv[1])
