"""One self-contained page, and the pieces that go in it. A plain string is escaped; only Markup is taken as HTML."""

from collections.abc import Collection, Iterable, Sequence
from importlib.resources import files

from markupsafe import Markup

_PAGE = Markup("""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<title>{title}</title>
<style>
{css}</style>
</head>
<body>
<main>
<header><h1>{title}</h1><p>{subtitle}</p></header>
{body}
<footer>Made by Tankwise.</footer>
</main>
</body>
</html>
""")


def stylesheet(name: str) -> str:
    """charts.css has the colours and all that the charts need; page.css has the rest of a report."""
    return files("planner.reports").joinpath(name).read_text("utf-8")


def page(title: str, subtitle: str, *parts: str) -> str:
    css = Markup(stylesheet("charts.css") + stylesheet("page.css"))
    return str(_PAGE.format(title=title, subtitle=subtitle, css=css, body=Markup("\n").join(parts)))


def section(title: str, *parts: str) -> Markup:
    return Markup("<section><h2>{}</h2>\n{}</section>").format(title, Markup("\n").join(parts))


def subheading(text: str) -> Markup:
    return Markup("<h3>{}</h3>").format(text)


def note(text: str) -> Markup:
    return Markup('<p class="note">{}</p>').format(text)


def notices(sentences: Iterable[str], is_urgent: bool = False) -> Markup:
    """Nothing when there are none."""
    items = Markup().join(Markup("<li>{}</li>").format(sentence) for sentence in sentences)
    return Markup('<ul class="notices{}">{}</ul>').format(" urgent" * is_urgent, items) if items else Markup()


def figures(entries: Iterable[tuple[str, str, str]]) -> Markup:
    """Headline tiles, each a name, a value and a remark."""
    tiles = (Markup("<div><dt>{}</dt><dd>{}<small>{}</small></dd></div>").format(*entry) for entry in entries)
    return Markup('<dl class="figures">{}</dl>').format(Markup().join(tiles))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Collection[int] = ()) -> Markup:
    """The `numeric` columns are set to the right."""

    def row(tag: str, cells: Sequence[str]) -> Markup:
        html = (
            Markup("<{0}{1}>{2}</{0}>").format(tag, Markup(' class="number"' * (column in numeric)), cell)
            for column, cell in enumerate(cells)
        )
        return Markup("<tr>{}</tr>").format(Markup().join(html))

    body = Markup("\n").join(row("td", cells) for cells in rows)
    frame = Markup('<div class="scroll"><table><thead>{}</thead><tbody>{}</tbody></table></div>')
    return frame.format(row("th", header), body)


def folded(summary: str, content: str) -> Markup:
    return Markup("<details><summary>{}</summary>{}</details>").format(summary, content)
