"""HTML. A plain string is always escaped; only what these functions return is taken as markup."""

import base64
import hashlib
import html
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Literal

from protocols.release import VERSION

Tone = Literal["good", "bad", "warn", "plain"]
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MARKS = {"good": "\N{CHECK MARK}", "bad": "\N{MULTIPLICATION X}", "warn": "!", "plain": "i"}


class Html(str):
    """Markup that is safe to embed."""


def escape(text: str, quote: bool = True) -> Html:
    return text if isinstance(text, Html) else Html(html.escape(_CONTROLS.sub(" ", text), quote))


def join(*parts: str) -> Html:
    return Html("".join(map(escape, parts)))


def tag(name: str, *children: str, **attributes: str) -> Html:
    """`name` may carry classes, as in "div.card.wide"."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    listed = "".join(f' {key}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{join(*children)}</{name}>")


def note(*sentences: str) -> Html:
    return tag("p.note", " ".join(filter(None, sentences))) if any(sentences) else Html()


def notices(texts: Iterable[str]) -> Html:
    return join(*(tag("p.notice", text[:1].upper() + text[1:].removesuffix(".") + ".") for text in texts))


def badge(text: str, tone: Tone) -> Html:
    return tag(f"span.badge.{tone}", text)


def banner(tone: Tone, headline: str, detail: str) -> Html:
    words = tag("div", tag("h2", headline), tag("p", detail))
    return tag(f"div.banner.{tone}", tag("span.mark", _MARKS[tone]), words)


def tile(label: str, value: str, unit: str, detail: str) -> Html:
    return tag("div.tile", tag("h3", label), tag("b", value, tag("small", unit)), tag("p", detail))


def tiles(parts: Iterable[Html]) -> Html:
    content = join(*parts)
    return tag("div.tiles", content) if content else content


def meter(share: float, tone: Tone, text: str) -> Html:
    fill = tag(f"span.{tone}", style=f"width:{min(max(share, 0), 1):.1%}")
    return tag("div.meter", tag("div", fill), text)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], align: str = "l") -> Html:
    """`align` has l or r for the first columns; the rest go right. Empty columns are left out."""
    rows = list(rows)
    kept = [at for at in range(len(headings)) if any(row[at] for row in rows)]

    def line(cell: str, row: Sequence[str]) -> Html:
        return tag("tr", *(tag(cell + ".left" * (align[at : at + 1] == "l"), row[at]) for at in kept))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div.scroll", tag("table", tag("thead", line("th", headings)), body)) if rows else Html()


def columns(*parts: Html) -> Html:
    return tag("div.columns", *(tag("div", part) for part in parts if part)) if any(parts) else Html()


def folded(title: str, content: Html) -> Html:
    return tag("details", tag("summary", title), content) if content else content


def _asset(package: str, name: str) -> str:
    return resources.files(package).joinpath(name).read_text(encoding="utf-8")


@dataclass
class Page:
    kind: str
    title: str
    facts: list[str]
    top: Html
    sections: dict[str, Html]
    """By heading. An empty one is left out."""

    def html(self) -> str:
        """The page's own policy forbids every request, and every script but these."""
        sections = {title: (title.lower().replace(" ", "-"), part) for title, part in self.sections.items()}
        sections = {title: one for title, one in sections.items() if one[1]}
        scripts = [_asset("plotly", "package_data/plotly.min.js"), _asset(__package__, "report.js")]
        hashes = (base64.b64encode(hashlib.sha256(one.encode()).digest()).decode() for one in scripts)
        allowed = " ".join(f"'sha256-{one}'" for one in hashes)
        policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src {allowed}"
        head = tag(
            "head",
            Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">'),
            Html(f'<meta http-equiv="Content-Security-Policy" content="{policy}">'),
            Html('<link rel="icon" href="data:,">'),
            tag("title", f"{self.title} - navsim"),
            tag("style", Html(_asset(__package__, "report.css"))),
        )
        header = tag(
            "header",
            tag("p.kind", tag("b", "navsim"), self.kind),
            tag("h1", self.title),
            tag("p.facts", *(tag("span", fact) for fact in self.facts if fact)),
        )
        body = tag(
            "body",
            header,
            tag("nav", *(tag("a", title, href=f"#{key}") for title, (key, _) in sections.items())),
            tag(
                "main",
                tag("noscript", notices(["the plots need JavaScript"])),
                self.top,
                *(tag("section", tag("h2", title), part, id=key) for title, (key, part) in sections.items()),
            ),
            tag(
                "footer",
                f"navsim {VERSION}. Drag on a plot to zoom; double-click to return.",
            ),
            *(tag("script", Html(script)) for script in scripts),
        )
        return f"<!doctype html>{tag('html', head, body, lang='en')}\n"
