"""Makes a page with the map into one file, which loads nothing."""

from importlib.resources import files

import msgspec


def assemble(package: str, data: object) -> str:
    """A package's `page.html`, filled with the map's style and script, its own, and `data`."""
    shared, own = files("impostor.evaluation.report"), files(package)
    html = (own / "page.html").read_text("utf-8")
    for mark, suffix in ("/*style*/", "css"), ("/*script*/", "js"):
        parts = shared / f"map.{suffix}", own / f"page.{suffix}"
        html = html.replace(mark, "".join(part.read_text("utf-8") for part in parts))
    # With no "<" in it, no text in the data can end its element.
    return html.replace("/*data*/", msgspec.json.encode(data).decode().replace("<", "\\u003c"))
