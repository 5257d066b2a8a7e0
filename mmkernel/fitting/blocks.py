"""Cut a log's rows into blocks that are small enough to factorise."""

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.context import ANGLE, COUNT, DISTANCE, DOPPLER

SCALE_COLUMNS = {
    "angle_width": ANGLE,
    "distance_scale": DISTANCE,
    "doppler_scale": DOPPLER,
    "count_scale": COUNT,
}


def scaled_points(contexts: Floats, lengths: dict[int, float]) -> Floats:
    """Points that are close when contexts are alike, given a length for each column that matters."""
    axes = []
    for column, length in lengths.items():
        values = contexts[:, column]
        axes += [np.cos(values) / length, np.sin(values) / length] if column == ANGLE else [values / length]
    return np.column_stack(axes or [np.zeros(len(contexts))])


def local_blocks(points: Floats, rows: Ints, block_rows: int) -> list[Ints]:
    """Cut ``rows`` along the widest axis of ``points[rows]``, again and again, into blocks of equal size."""
    count = -(-len(rows) // block_rows)
    if count <= 1:
        return [rows]
    own = points[rows]
    cut = len(rows) * (count // 2) // count
    # The order of a partition, or of an unstable sort, depends on the processor's vector instructions.
    order = rows[np.argsort(own[:, own.std(axis=0).argmax()], kind="stable")]
    return local_blocks(points, order[:cut], block_rows) + local_blocks(points, order[cut:], block_rows)


def sample_blocks(blocks: list[Ints], rows: float, generator: np.random.Generator) -> list[Ints]:
    """Blocks drawn at random until they hold so many rows."""
    order = generator.permutation(len(blocks))
    enough = np.searchsorted(np.cumsum([len(blocks[at]) for at in order]), rows)
    return [blocks[at] for at in order[: enough + 1]]


def spread_blocks(
    points: Floats, groups: list[Ints], size: int, width: int, cluster: int, generator: np.random.Generator
) -> list[Ints]:
    """Cut each group into regions of ``width`` blocks, and share out a region's clusters among its blocks.

    A cluster is a few neighbouring rows. So a block shows both short and long distances.
    """
    blocks = []
    for region in (region for rows in groups for region in local_blocks(points, rows, width * size)):
        clusters = local_blocks(points, region, min(cluster, size // 2)) if cluster > 1 else region[:, None]
        shuffled = np.concatenate([clusters[at] for at in generator.permutation(len(clusters))])
        blocks += np.array_split(shuffled, -(-len(region) // size))
    return blocks
