"""A run's report, parsed."""

import re
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.source = (result.directory / "report.html").read_text()
        self.tags, self.text = [], ""
        self.feed(self.source.partition("<body>")[2])

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"

    def count(self, style):
        return sum(style in attributes.get("class", "").split() for _, attributes in self.tags)

    @property
    def headings(self):
        return re.findall("<h2>(.*?)</h2>", self.source)
