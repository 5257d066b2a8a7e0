"""What a state of release 0.2 or 0.3 needs of a live policy, before ``compat`` can upgrade it."""

import numpy as np
import torch

from mmkernel.bandit.aware.algorithm import Aware
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.radio import Radio
from mmkernel.bandit.aware.settings import STARTING_KERNEL
from mmkernel.bandit.shell.tuner import KernelTuner
from mmkernel.compat import TunedKernel, aware_state_as_version_2, upgraded_aware_state
from mmkernel.io import State
from mmkernel.kernels import MmWaveKernel


def upgraded_state(state: State, algorithm: Aware) -> State:
    """A state of version 1 or 2 in today's layout, for an ``algorithm`` with its settings."""
    blank = _blank_state(algorithm)
    if "version" not in state:
        priors = {name: curves.get_buffer("prior").numpy() for name, curves in Radio().named_children()}
        state = aware_state_as_version_2(state, blank, _tuned_kernel(state, algorithm), priors)
    return upgraded_aware_state(state, blank)


def _blank_state(algorithm: Aware) -> State:
    """That of a policy with these settings that has learned nothing."""
    placement = algorithm.placement
    return Aware(algorithm.settings, Fields(None, None, placement), placement, None).state_dict()


def _tuned_kernel(state: State, algorithm: Aware) -> TunedKernel:
    stored = state["stations"]["learner"]["scales"]
    gaussian = state.get("gaussian", algorithm.settings.kernel == "gaussian")
    tuning = stored | {"values": _tuned_values(stored["values"], gaussian)}
    tuner = KernelTuner(STARTING_KERNEL, 1.0, 1.0)
    tuner.load_state_dict(tuning)
    scales = algorithm.stations.scales
    return TunedKernel(tuning, scales and scales | tuner.scales, *tuner.variances)


def _tuned_values(values: np.ndarray, gaussian: bool) -> np.ndarray:
    """A kernel's raw values are relative to where it began. Of a Gaussian one's, only the variances hold."""
    then = MmWaveKernel("tapered", 0.5, None, None, angle_width=0.4)
    now = MmWaveKernel(**STARTING_KERNEL)
    if not gaussian:
        then.initialize(raw_distance_scale=torch.tensor(values[0]), raw_angle_width=torch.tensor(values[1]))
    now.initialize(**{name: then.options()[name] for name in ("distance_scale", "angle_width")})
    return np.array([now.raw_distance_scale.item(), now.raw_angle_width.item(), *values[-2:]])
