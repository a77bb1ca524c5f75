"""Reading the HTML that an object gives a notebook."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

HARMLESS_TAGS = {"div", "span", "ul", "li", "pre", "img", "table", "tr", "th", "td"}


class Cell(HTMLParser):
    """Its text and its images. Anything that could reach the page around it, or the network, fails."""

    def __init__(self, html):
        super().__init__()
        self.text = ""
        self.images = []
        self._open = []
        html.encode()  # as the kernel must
        self.feed(html)
        assert self._open == []

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        assert tag in HARMLESS_TAGS and set(attributes) <= {"style", "class", "alt", "width", "src"}
        if tag != "img":
            self._open.append(tag)
            return
        kind, data = attributes["src"].removeprefix("data:").split(";base64,")
        image = base64.b64decode(data)
        if kind == "image/svg+xml":
            ElementTree.fromstring(image)  # a browser shows nothing of one that is not well formed
        self.images.append(image)

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        self.text += data + "\n"
