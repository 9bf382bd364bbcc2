"""Redraw the pages' pictures: those named as arguments, or else all.

``pictures/name.png`` is what ``examples/name.py`` saves, in fewer colours.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

PICTURES = Path(__file__).resolve().with_name("pictures")
EXAMPLES = PICTURES.parents[1] / "examples"

for name in sys.argv[1:] or [path.stem for path in PICTURES.glob("*.png")]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, EXAMPLES / f"{name}.py"], cwd=folder, check=True
        )
        with Image.open(Path(folder, f"{name}.png")) as picture:
            small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(PICTURES / f"{name}.png", optimize=True)
