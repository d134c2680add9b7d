"""Web pages made up for tests."""

from tests.files.running import story


def paragraphs(seed, count=4):
    return "".join(f"<p>{story(f'{seed} {number} p', 60)}.</p>" for number in range(count))


def page(content, site=0, head=""):
    """`content` among a site's navigation, adverts and scripts, which outweigh it."""
    links = "".join(f'<li><a href="/{n}">{story(f"{site} {n}", 3)}</a></li>' for n in range(150))
    return (
        f"<!doctype html><html><head>{head}<title>News</title>"
        f"<script>var ad = '{story(site, 200)}';</script></head><body>"
        f"<nav><ul>{links}</ul></nav>{content}"
        f'<aside class="advert">{story(f"advert {site}", 80)}</aside>'
        f'<footer><a href="/imprint">Imprint</a> {story(f"footer {site}", 20)}</footer>'
        "</body></html>"
    )


def article(seed, site=0):
    return page(f"<article>{paragraphs(seed)}</article>", site)


HINT = f"<div>{paragraphs('hint')}</div>"
INTRODUCTION = f"<h1>Ferry times</h1><p>On the ferry and its times: {story('introduction', 40)}</p>"
UNDER_ONE_HEADLINE = {
    "comments": HINT + '<div id="comments">{}</div>',
    "aside": HINT + "<aside>{}</aside>",
    "noscript": HINT + "<noscript>{}</noscript>",
    "links": HINT + '<ul><li><a href="/more">{}</a></li></ul>',
    "iframe": HINT + '<iframe src="/count"/><main>{}</main>',
    "replies": f'<main>{INTRODUCTION}<div id="comments">{{}}</div></main>',
    "listing": f'<main>{INTRODUCTION}<ul><li><a href="/more">{{}}</a></li></ul></main>',
    "banner": "<p>Accept cookies from our partners.</p>" * 20 + "<main>{}</main>",
    "consent": "<div>" + "<p>Accept cookies from partner 7.</p>" * 200 + "</div><aside>{}</aside>",
}
DESCRIPTION = f"<p>Acme sells this kettle, teapot and more, in blue or red.</p>{paragraphs('shop')}"
UNDER_TWO_HEADLINES = [
    "<title>{0} | Acme</title><main><h1>{0}</h1>",
    "<title>{0}</title><main>",
    "<title>Acme</title><main><h1>{0}</h1>",
    "<title>Acme</title><h1>{0}</h1><main>",
    '<title>Acme</title><meta property="og:title" content="{0}"><main>',
    '<title>Acme</title><meta property="og:title" content="{0}"><h1>Acme</h1><main>',
    '<title>Acme</title><br><meta property="og:title" content="{0}"><main>',
    "<title>{0}</title><main><h1>Acme</h1>",
    "<title>{0} | Acme sells this and more</title><main><h1>Acme sells this and more</h1>",
    '<meta property="og:title" content="{0} | Acme, blue or red"><h1>Acme, blue or red</h1>',
    "<title>{0} | Acme Kitchen Supplies</title><h1>Acme Kitchen Supplies</h1><main>",
    '<title>Acme</title><h1><a href="/">Acme</a></h1><h1>{0}</h1><main>',
]
BLANK = {
    "nothing": "",
    "scripts": "<script>render()</script><style>p {}</style><noscript>Enable scripts</noscript>",
    "frames": '<frameset><frame src="a"></frameset>',
    "shell": page('<div id="app"></div>'),
    "placeholder": page('<div id="app">Loading...</div>'),
    "notice": page(
        "<div>Please wait. If nothing happens, turn on JavaScript and reload this page.</div>"
    ),
    "French": page(
        "<div>Attendez un instant, nous préparons votre contenu. Merci de patienter.</div>"
    ),
    "wall": f"<title>Before you go on</title><p>We use cookies to:</p>{paragraphs('purposes')}",
    "titled wall": (
        "<main><h1>Before you continue</h1><p>If you continue, you accept cookies from us and from "
        f"our partners, which we keep for the purposes below.</p><p>{story('you continue', 30)}"
    ),
    "app": page(f'<div id="root"></div><div>{paragraphs("small print")}</div>'),
}
BLANK_WITH_A_HEADING = {
    "marked wall": (
        '<script></script><div class="cookie-wall"><h1>Welcome</h1><p>A moment, please.</p>'
        "<p>We need your choice.</p><p>May we and our partners store cookies on your device?</p>"
    ),
    "wall in any language": (
        f'<script></script><div id="consent"><h1>Zanim przejdziesz</h1>{paragraphs("zgoda", 1)}'
    ),
    "splash screen": page(
        "<div>Acme</div><div>Kettles and teapots for every kitchen in the land</div><p>Loading...",
        head="<title>Acme | Kettles and teapots for every kitchen in the land</title>",
    ),
    "shell that names its site": page(
        "<div>Acme</div><p>Attendez un instant, nous préparons votre contenu. Merci de patienter.",
        head="<title>Acme | Kettles</title>",
    ),
    "shell under a masthead": page(
        f'<header><h1>Acme</h1><a href="/">{story("links", 30)}</a></header><p>Loading...</p>'
    ),
}
PIECES = [
    *("<", ">", "</", "/", "<!--", "--", "=", '"', "'", " ", "\n", "\0", "a", "Cookie", ". ", "。"),
    *("&amp;", "&lt;", "&nbsp;", "&", "#", "¶", "é", "script", "svg", "p", "<p>", "</p>", "<h1>"),
    *("<main>", "</div>", "<td>", "<table>", "<br>", "</br>", "<title>", "<script>", "</script>"),
    *('<a href="/">', "</a>", '<img alt="x &quot;y">', '<div class="sideNAVBar ad">', "<nav>"),
    *('<td id="more">', '<p role="main" hidden>', '<i style="display: none">', "<body class=nav>"),
    *(
        "<template>",
        "</template>",
        "<rt>",
        '<img src="é" data-src="b" SRC="c">',
        '<script src="a">',
    ),
]
