"""The paper's model A, and the baseline: the states' frequencies."""

import numpy as np

from mtdg_stream.model.kinds import Estimate, Kind, Sample
from mtdg_stream.model.linear import Model
from mtdg_stream.model.moments import joint


def _estimate(sample: Sample) -> Estimate:
    m = len(eta := np.diag(joint(sample.pairs)[0]))
    return Estimate(Model(eta, np.zeros((1, m, m))), 1 if sample.symmetric else m - 1, "closed form")


KIND = Kind(_estimate, has_order=False)
