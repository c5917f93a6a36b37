"""A template, its styles and its scripts, as one file that needs no network."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from leanbeat.base.files import atomic_path

_HERE = Path(__file__).parent
_SCRIPTS = {
    "report": ("report.js",),
    "recording": ("recording/stored.js", "recording/drawing.js", "recording/viewer.js"),
}
_TEMPLATES = Environment(
    loader=FileSystemLoader(_HERE / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def _static(name: str) -> str:
    return (_HERE / "static" / name).read_text(encoding="utf-8")


@cache
def _scripts(page: str) -> dict[str, str]:
    """Each under its digest. The page tells the browser to run these and no others."""
    texts = map(_static, ("charts.js", *_SCRIPTS[page]))
    return {base64.b64encode(hashlib.sha256(t.encode()).digest()).decode(): t for t in texts}


def write_page(path: Path, page: str, **values: Any) -> None:
    """A value that is an iterator is written as it yields, and never held whole."""
    template = _TEMPLATES.get_template(f"{page}.html")
    style = _static("page.css") + _static(f"{page}.css")
    pieces = template.generate(style=style, scripts=_scripts(page), **values)
    with (
        atomic_path(path) as partial,
        # A file's name may hold bytes that are no text.
        partial.open("w", encoding="utf-8", errors="replace", newline="\n") as stream,
    ):
        stream.writelines(pieces)
