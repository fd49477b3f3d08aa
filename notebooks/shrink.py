"""Make the stored notebooks small: 128 colours a picture, and no timings. `make notebooks` runs this last."""

import base64
import io
from pathlib import Path

import nbformat
from PIL import Image

for path in Path(__file__).parent.glob("*.ipynb"):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for data in (output.data for output in cell.get("outputs", ()) if "image/png" in output.get("data", {})):
            picture, smaller = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
            if picture.mode != "P":
                picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
                data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    nbformat.write(notebook, path)
