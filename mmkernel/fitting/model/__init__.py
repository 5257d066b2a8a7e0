"""What a fit yields, and how it predicts. Nothing here trains, so nothing here needs Lightning.

``params`` is the file. It holds a ``blend`` of ``members``, each of which stands for GPyTorch modules.
``layout`` turns contexts into the rows that members read, ``predictor`` is one member's posterior, and
``blended`` and ``prediction`` join those.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.fitting.model.blended import BlendedGP

open_door(__name__)
