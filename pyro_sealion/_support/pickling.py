"""Pickling what holds closures."""

import copyreg
import io
import pickle
from typing import Any, SupportsIndex

import cloudpickle


class HoldsClosures:
    """Any pickler, and `deepcopy`, takes this whole by way of cloudpickle."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        _Pickler(content := io.BytesIO()).dump(self)
        return pickle.loads, (content.getvalue(),)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, HoldsClosures):
            return copyreg.__newobj__, (type(obj),), obj.__getstate__()  # type: ignore[attr-defined]
        return super().reducer_override(obj)
