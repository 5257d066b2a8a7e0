"""How much a new drive may differ from those that were logged."""


def shift_variance(members, subset, stacking):
    import numpy as np

    from mmkernel.fitting.holdout import follows_track

    known, layout = subset
    order = np.lexsort((known.time, known.drive, known.inputs[:, 0]))
    d = len(np.unique(known.drive))
    learned = sum(m.weight * term.variance for m in members for term in m.terms if term.within == "drive")
    return follows_track(layout.positions(known.inputs[order])) * stacking.rmse**2 / 3 / d + learned / max(
        d - 1, 1
    )
