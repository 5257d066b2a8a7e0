"""Small scenes, and a plain tracer in three dimensions that tries every sequence of surfaces."""

from itertools import pairwise, product

import numpy as np
import shapely
from shapely import affinity

from mmkernel.sim.scene import VEHICLE_HEIGHT_M, Scene

CARRIER_HZ = 28e9
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
CONCRETE = 5.24 - 17.975j * 0.0462 * 28**0.7822 / 28
UP = np.array([0.0, 0.0, 1.0])


def make_scene(buildings=(), heights=(), stations=((0, 0, 10),), road=((10, 0), (110, 0))):
    return Scene(
        tuple(buildings), np.array(heights, float), (shapely.LineString(road),), np.array(stations, float)
    )


def canyon(height=30):
    """A street from y = -8 to y = 12."""
    return make_scene([shapely.box(-50, 12, 200, 30), shapely.box(-50, -30, 200, -8)], [height, height])


def random_scene(seed):
    """Turned blocks that may overlap, one with a courtyard, of heights around the stations'."""
    rng = np.random.default_rng(seed)
    shapes = [shapely.box(0, 0, *rng.uniform(8, 40, 2)) for _ in range(5)]
    shapes.append(shapely.box(0, 0, 40, 40) - shapely.box(5, 5, 35, 35))
    buildings = [
        affinity.translate(affinity.rotate(shape, rng.uniform(0, 90)), *rng.uniform(-70, 40, 2))
        for shape in shapes
    ]
    sites = rng.uniform(-50, 50, (30, 2))
    outdoor = sites[~shapely.contains_xy(shapely.union_all(buildings), *sites.T)]
    stations = np.array([(*outdoor[0], 8), (*sites[-1], 25)])
    return make_scene(buildings, rng.uniform(2, 20, 6), stations, rng.uniform(-70, 70, (4, 2)))


def surfaces(scene):
    """(a point, the normal, whether a point of the plane is on the face) for the ground, roofs and walls."""
    found = [(np.zeros(3), UP, lambda point: True)]
    for building, top in zip(scene.buildings, scene.heights_m, strict=True):
        found.append((top * UP, UP, lambda point, roof=building: shapely.contains_xy(roof, *point[:2])))
        for ring in (building.exterior, *building.interiors):
            for start, end in pairwise(np.array([(*corner, 0) for corner in ring.coords])):

                def holds(point, start=start, edge=end - start, top=top):
                    return 0 <= (point - start) @ edge <= edge @ edge and 0 <= point[2] <= top

                found.append((start, unit(np.cross(end - start, UP)), holds))
    return found


def unit(vector):
    return vector / np.linalg.norm(vector)


def meet(start, end, surface):
    anchor, normal, holds = surface
    before, after = (start - anchor) @ normal, (end - anchor) @ normal
    if before * after >= 0 or min(abs(before), abs(after)) < 1e-8:
        return None
    point = start + (end - start) * before / (before - after)
    return point if holds(point) else None


def route(station, receiver, sequence):
    images = [station]
    for anchor, normal, _ in sequence:
        images.append(images[-1] - 2 * ((images[-1] - anchor) @ normal) * normal)
    corners = [receiver]
    for surface in reversed(sequence):
        corners.insert(0, meet(images.pop(), corners[0], surface))
        if corners[0] is None:
            return None
    return [station, *corners]


def fresnel(cosine):
    """The TE and TM reflection coefficients."""
    root = np.sqrt(CONCRETE - (1 - cosine**2))
    return (cosine - root) / (cosine + root), (CONCRETE * cosine - root) / (CONCRETE * cosine + root)


def free_space(length_m):
    return (WAVELENGTH_M / (4 * np.pi * length_m)) ** 2


def describe(corners):
    legs = np.diff(corners, axis=0)
    length = np.linalg.norm(legs, axis=1).sum()
    directions = [unit(leg) for leg in legs]
    sent, received = (unit(UP - (UP @ way) * way) for way in (directions[0], directions[-1]))
    for before, after in pairwise(directions):
        te, tm = fresnel(np.linalg.norm(after - before) / 2)
        side = unit(np.cross(before, after))
        sent = te * (sent @ side) * side + tm * (sent @ np.cross(side, before)) * np.cross(side, after)
    ends = [(np.arctan2(way[1], way[0]), np.arccos(way[2])) for way in (directions[0], -directions[-1])]
    return abs(sent @ received) ** 2 * free_space(length), length, len(legs) - 1, *ends[0], *ends[1]


def brute_force(scene, station, point):
    """Rows of gain, length, bounces and the four angles, by falling gain."""
    faces, rows = surfaces(scene), []
    receiver = np.array([*point, VEHICLE_HEIGHT_M])
    for sequence in (sequence for order in range(3) for sequence in product(faces, repeat=order)):
        corners = route(station, receiver, sequence)
        if corners and all(meet(*leg, face) is None for leg in pairwise(corners) for face in faces):
            rows.append(describe(corners))
    return np.array(sorted(rows, reverse=True)).reshape(-1, 7)


def table(paths, vehicle=0, station=0):
    """One link's paths, in the columns of ``brute_force``."""
    rows = (paths.vehicle == vehicle) & (paths.station == station)
    return np.column_stack(list(vars(paths).values())[2:])[rows]
