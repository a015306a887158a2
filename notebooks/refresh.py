"""Run the notebooks, and store them with their outputs, the shared first cell and their Colab links."""

import argparse
import base64
import io
import re
import shutil
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import nbclient
import nbformat
import numpy as np
from PIL import Image

FOLDER = Path(__file__).resolve().parent
MOST_BYTES = 500_000
EXACT_COLOURS = 64
BADGE = "\n\n[![Open in Colab](https://colab.research.google.com/assets/colab-badge.svg)]"
# Python prints a warning as "path:line: Kind: message", and then the line of code that raised it.
WARNING = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(?:  \S.*\n)?", re.M)
PROGRESS_BAR = re.compile(r"(?:\r[^\r\n]*)+\n?")


def public_address():
    settings = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text(encoding="utf-8"))
    address = settings["tool"]["jaxmember"]["repository"].rstrip("/").removesuffix(".git")
    if address and not address.startswith("https://github.com/"):
        sys.exit(f"Colab opens notebooks from https://github.com/OWNER/NAME, but pyproject.toml gives {address}.")
    return address


def set_shared_parts(notebook, name, address):
    """The first cell is the code that installs, and the second is the title, which gets the link."""
    setup, title = notebook.cells[:2]
    if (setup.cell_type, title.cell_type) != ("code", "markdown"):
        sys.exit(f"{name} must begin with a code cell, which first_cell.py replaces, and then its title.")
    setup.source = (FOLDER / "first_cell.py").read_text(encoding="utf-8").rstrip()
    setup.metadata.tags = ["remove-cell"]  # from the site
    title.source = title.source.partition(BADGE)[0]
    if address:
        setup.source = setup.source.replace('SOURCE = ""', f'SOURCE = "git+{address}"')
        colab = address.replace("github.com", "colab.research.google.com/github")
        title.source += f"{BADGE}({colab}/blob/main/notebooks/{name})"


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def run(notebook, upload):
    with tempfile.TemporaryDirectory() as folder:
        if upload:
            shutil.copy(upload, folder)
        # CI runs this at the lowest priority, so the kernel can take long to start.
        nbclient.execute(notebook, cwd=folder, startup_timeout=3600, record_timing=False, coalesce_streams=True)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            if output.get("name") == "stderr":
                output.text = WARNING.sub(r"\1", PROGRESS_BAR.sub("", output.text))
                if not output.text.strip():
                    cell.outputs.remove(output)
            elif "image/png" in output.get("data", ()):
                output.data["image/png"] = with_palette(output.data["image/png"])


def with_palette(png):
    """A plot looks the same in 256 colours, and takes a third of the room."""
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    rounded = picture.quantize(256 - EXACT_COLOURS, Image.Quantize.MAXCOVERAGE)
    pixels, index, palette = np.asarray(picture), np.array(rounded), rounded.getpalette()
    # Rounding would tint a pale grid or a flat area, so the commonest colours stay as they are.
    for _, colour in sorted(picture.getcolors(index.size))[-EXACT_COLOURS:]:
        index[(pixels == colour).all(-1)] = len(palette) // 3
        palette += colour
    indexed = Image.fromarray(index)
    indexed.putpalette(palette)
    indexed.save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def faults_of(notebook):
    outputs = outputs_of(notebook)
    shown = [text for output in outputs for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
    text = "\n".join(shown + [output.get("text", "") for output in outputs])
    places = {sys.prefix, str(FOLDER.parent), str(Path.home()), tempfile.gettempdir()}
    faults = [f"an output shows the path {place}" for place in places if re.search(rf"{re.escape(place)}[/\\]", text)]
    faults += re.findall(r"(?:Deprecation|Future)Warning.*", text)
    if (size := len(nbformat.writes(notebook).encode())) >= MOST_BYTES:
        faults.append(f"it takes {size:,} bytes, and must stay under {MOST_BYTES:,}")
    return faults


def refresh(path, check, upload):
    started, stored = time.perf_counter(), nbformat.read(path, 4)
    notebook = nbformat.read(path, 4)
    set_shared_parts(notebook, path.name, public_address())
    faults = []
    if check and (notebook != stored or not outputs_of(stored)):
        faults.append("its first cell, its link or its outputs are out of date, so refresh it")
    run(notebook, upload)
    faults += faults_of(notebook)
    if faults:
        sys.exit(f"{path.name}: {'; '.join(faults)}")
    if not check:
        nbformat.write(notebook, path)
    print(f"ran {path.name} in {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="all of them by default")
    parser.add_argument("--check", action="store_true", help="run and check them, but store nothing")
    parser.add_argument("--upload", type=Path, metavar="WHEEL", help="put it in their folder, as a Colab user would")
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        refresh(path, arguments.check, arguments.upload)
