"""The file of a saved fit: netCDF groups for the arrays, and JSON for the rest."""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_sealion._support.diagnostics import as_diagnostics
from pyro_sealion._support.files import replacing
from pyro_sealion.study import Study
from pyro_sealion.study.known_tables import STANDARD
from pyro_sealion.study.schema import Schema
from pyro_sealion.study.study import restored, schemas

FORMAT = "pyro_sealion fit"
VERSION = 2


def _text(content: Any) -> str:
    return json.dumps(content, default=lambda value: value.tolist())


def plain(content: Any) -> Any:
    """Content as it would come back from a file."""
    return json.loads(_text(content))


def pack(study: Study) -> dict[str, Any]:
    tables = {
        name: {
            column: {"dtype": str(cells.dtype), "cells": cells.astype(object).where(cells.notna(), None).tolist()}
            for column, cells in table.items()
        }
        for name, table in study.tables.items()
    }
    notes = [remark.to_plain() for remark in study.remarks]
    packed = {"tables": tables, "simulated": study.simulated, "description": study.description, "notes": notes}
    declared = {name: schema.to_plain() for name, schema in schemas(study).items() if name not in STANDARD}
    return packed | {"schemas": declared} if declared else packed


def _column(cells: list[Any], dtype: str) -> pd.Series:
    return pd.Series(cells, dtype=str if dtype == "object" else dtype)  # text, as pandas 2 held it


def unpack(packed: dict[str, Any]) -> Study:
    tables = {
        name: pd.DataFrame({key: _column(**column) for key, column in table.items()})
        for name, table in packed["tables"].items()
    }
    declared = {name: Schema.from_plain(schema) for name, schema in packed.get("schemas", {}).items()}
    remarks = as_diagnostics(packed.get("notes", ()), "note")  # format 1 has bare text
    return restored(tables, declared, packed["simulated"], packed["description"], remarks)


def _digest(record: bytes, groups: Mapping[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(record)
    for group in sorted(groups):
        for name, variable in sorted(groups[group].variables.items(), key=lambda item: str(item[0])):
            is_text = variable.dtype.kind in "OUT"
            about = [group, name, variable.dims, variable.attrs.get("kind"), variable.values.tolist() if is_text else 0]
            digest.update(_text(about).encode())
            digest.update(b"" if is_text else variable.values.astype("<f8").tobytes())
    return digest.hexdigest()


def _renamed(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    # netCDF keeps "/" for groups, and a column's name, such as "kg/day", can reach a quantity's.
    return dataset.rename({name: str(name).replace(old, new) for name in dataset.variables if old in str(name)})


def netcdf_bytes(data: xr.DataTree | xr.Dataset, **settings: Any) -> bytes:
    """Built in memory, since HDF5 crashes the process if the disk fills under it."""
    buffer: Any = io.BytesIO()
    data.to_netcdf(buffer, engine="h5netcdf", **settings)
    return buffer.getvalue()


def write(path: str | os.PathLike[str], header: dict[str, Any], study: Study, groups: dict[str, xr.Dataset]) -> None:
    order = {group: list(dataset.data_vars) for group, dataset in groups.items()}
    record = _text({**header, "study": pack(study), "order": order}).encode()
    root = xr.Dataset(attrs={"format": FORMAT, "format_version": VERSION, "sha256": _digest(record, groups)})
    nodes = {group: _renamed(dataset, "/", "%2F") for group, dataset in groups.items()}
    nodes["record"] = xr.Dataset({"json": ("byte", np.frombuffer(record, np.uint8))})
    content = netcdf_bytes(xr.DataTree.from_dict({"/": root, **nodes}), encoding={"/record": {"json": {"zlib": True}}})
    with replacing(path) as partial:
        partial.write_bytes(content)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Study, dict[str, xr.Dataset]]:
    path = Path(path).expanduser()
    if not path.is_file():
        hint = f" Did you mean {path / 'fit.nc'}?" if (path / "fit.nc").is_file() else ""
        raise FileNotFoundError(f"There is no saved fit at {path}.{hint}")
    damaged = f"{path} is damaged or is not a saved fit. Restore it from a copy, or fit again."
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
                about = dict(tree.attrs)
                version = int(about["format_version"])
                nodes = {name: node.to_dataset().load() for name, node in tree.children.items() if version <= VERSION}
            if version <= VERSION:
                record = nodes.pop("record")["json"].values.tobytes()
                groups = {name: _renamed(node, "%2F", "/").drop_encoding() for name, node in nodes.items()}
                intact = about["format"] == FORMAT and about["sha256"] == _digest(record, groups)
        except MemoryError:
            raise
        except Exception as error:  # HDF5 reports damage in many ways
            raise ValueError(damaged) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this pyro_sealion reads ({VERSION}). "
            "Upgrade pyro_sealion to read it."
        )
    if not intact:
        raise ValueError(damaged)
    header = json.loads(record)
    return header, unpack(header["study"]), {group: groups[group][names] for group, names in header["order"].items()}
