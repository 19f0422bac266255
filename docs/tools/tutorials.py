"""Follow each tutorial in an empty folder, and put what it prints and draws into its page. `make tutorials` runs this.

A block of Python that is followed by a block of text printed that text.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).resolve().parents[1]
PAGES = [DOCS / "concepts.md", *sorted(DOCS.glob("tutorials/*.md"))]
_BLOCK = re.compile(r"(?s)(```python\n(.*?)```\n)(\n```text\n.*?```\n)?")
_WIDTH, _COLOURS = 1100, 128


def followed(page):
    """Run its blocks in the current folder. Returns the page with what they printed, and the names that they made."""
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())
        return block[1] + f"\n```text\n{lines}```\n" * bool(lines)

    with pd.option_context("display.width", 80, "display.max_columns", 20):  # whatever the terminal
        return _BLOCK.sub(run, page.read_text("utf-8")), names


def pictures(page):
    """The names of those that it shows, which its code must save."""
    return re.findall(r"!\[[^]]+\]\(([^)]+)\)", page.read_text("utf-8"))


def main(names):
    import matplotlib
    from PIL import Image

    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 200
    for page in (page for page in PAGES if not names or page.stem in names):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(followed(page)[0], "utf-8")
            for name in pictures(page):
                picture = Image.open(name).convert("RGB")
                picture.thumbnail((_WIDTH, 10 * _WIDTH), Image.Resampling.LANCZOS)
                picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(page.with_name(name), optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
