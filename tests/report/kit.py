"""Reading a page as its reader would."""

import html
import re

import episweep as es

HOSTILE = "</script><img src=x onerror=alert(1)>$$^$$"


def words(markup):
    markup = re.sub(r"(?s)<(script|style)\b.*?</\1>", " ", markup)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def markup_of(ds, folder):
    es.report(ds, folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


def findings_in(markup):
    markup = re.sub(r'<p class="note" id="case">.*?</p>', "", markup)
    pairs = re.findall(r"(?s)<dt>(.*?)</dt>\s*<dd[^>]*>(.*?)</dd>", markup)
    return {title: words(text) for title, text in pairs}


def captions_in(markup):
    return [html.unescape(each) for each in re.findall(r"<figcaption>(.*?)</figcaption>", markup)]
