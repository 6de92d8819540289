"""HTML in which every plain string is text. Only what these functions return counts as markup."""

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

from matplotlib.figure import Figure

from shapedecon.analysis.report.plotting import png_bytes
from shapedecon.version import __version__

# The page may load nothing and run nothing, whatever a catalogue holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    pass


def join(parts: Iterable[object]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def tag(name: str, *content: object, **attributes: str) -> Markup:
    listed = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{listed}>{join(content)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Iterable[object]], plus_minus: bool = False) -> Markup:
    """With `plus_minus`, cells are text in which the terminal's +- stands for ±."""
    if plus_minus:
        rows = ([str(cell).replace("+-", "±") for cell in row] for row in rows)
    lines = [tag("tr", *(tag("th", heading) for heading in headings))]
    lines += [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", *lines), class_="scroll")


def picture(figure: Figure, caption: str) -> Markup:
    data = base64.b64encode(png_bytes(figure)).decode()
    image = Markup(f'<img src="data:image/png;base64,{data}" alt="{html.escape(caption.split(". ")[0])}">')
    return tag("figure", image, tag("figcaption", caption))


def aside(text: str) -> Markup:
    return tag("p", text, class_="aside")


def page(title: str, opening: Sequence[Markup], sections: Mapping[str, Sequence[Markup]]) -> bytes:
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    body = [tag("h1", title), *opening]
    body.append(
        tag("nav", *(join([tag("a", name, href=f"#{anchor}"), " "]) for name, anchor in anchors.items()))
    )
    body += [tag("section", tag("h2", name), *parts, id=anchors[name]) for name, parts in sections.items()]
    head = Markup(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="generator" content="shapedecon {__version__}">'
    )
    style = Markup(files(__package__).joinpath("page.css").read_text("utf-8"))
    document = tag(
        "html", tag("head", head, tag("title", title), tag("style", style)), tag("body", *body), lang="en"
    )
    return f"<!DOCTYPE html>\n{document}\n".encode(errors="backslashreplace")
