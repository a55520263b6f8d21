"""The draws at which a run is checked: a fault that shows anywhere shows most often far out."""

from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from entropy_hmc._model.check.comparison import Recorded
from entropy_hmc._model.model import column_groups

# So many chains are also checked where they start and where they end.
CHECKED_CHAINS = 4


def most_extreme(recorded: Recorded, spans: Mapping[str, slice], centre: np.ndarray) -> Recorded:
    """Those of the least and the greatest density, of the least and the greatest coordinate in each group of parts,
    and with the most entries of the gradient unknown. Choosing among earlier choices gives the same."""
    offsets = recorded.state - centre
    scores = [recorded.log_prob, -recorded.log_prob, np.isnan(recorded.gradient).sum(1)]
    for columns in column_groups(spans):
        own = offsets[:, columns]
        scores += [own.max(1), -own.min(1)]
    is_finite = np.isfinite(recorded.log_prob)
    return recorded.at(np.unique(np.argmax(np.where(is_finite, scores, -np.inf), 1)))


def joined(*recorded: Recorded | None) -> Recorded:
    """With the values that all of them have."""
    given = [x for x in recorded if x is not None]
    names = [name for name in given[0].values if all(name in x.values for x in given)]
    given = [x._replace(values={name: x.values[name] for name in names}) for x in given]
    return tf.nest.map_structure(lambda *rows: np.concatenate(rows), *given)
