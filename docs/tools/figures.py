"""Draw the manual's figures again, from the code on its pages and in `examples/`.

Run `python -m docs.tools.figures [NAME ...]`, where a name is that of a page or an example, without its extension.
"""

import re
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from docs.tools.pages import PAGES, ROOT, run_page

FIGURES = ROOT / "docs" / "figures"
STUDIES = [ROOT / "examples" / f"{name}.py" for name in ("extinction_study", "hubs_study", "influence_or_selection")]


def figures_shown() -> set[str]:
    return {name for page in PAGES for name in re.findall(r"figures/([\w-]+\.png)\)", page.read_text("utf-8"))}


def draw(source: Path) -> None:
    with TemporaryDirectory() as folder, chdir(folder):
        if source in PAGES:
            print(run_page(source))
        else:
            subprocess.run([sys.executable, source], check=True)
        for name in figures_shown().intersection(path.name for path in Path().iterdir()):
            with Image.open(name) as picture:  # With a palette, it is a third of the size.
                picture.convert("RGB").quantize(dither=Image.Dither.NONE).save(FIGURES / name, optimize=True)


if __name__ == "__main__":
    for source in [*PAGES, *STUDIES]:
        if source.stem in sys.argv[1:] or not sys.argv[1:]:
            print(f"== {source.name}", flush=True)
            draw(source)
