"""The status page, as a reader sees it."""

import html
import re


def text_of(proxy):
    return visible_text(proxy.admin.ok("GET", "/").body.decode())


def visible_text(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page.partition("figures are old.")[2])).split())
