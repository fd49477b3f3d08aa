"""Finding equal rows of integers."""

import numpy as np


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of integer columns, in order, and each row's place among them."""
    place = columns[0].astype(np.int64)
    for column in columns[1:]:
        key = place * (int(column.max(initial=0)) + 1) + column
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
    return np.stack([column[first] for column in columns], 1), place
