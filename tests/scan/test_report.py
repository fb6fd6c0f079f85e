"""`blacklight scan --report`."""

import base64
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from blacklight.cli import main

HOSTILE = '<script>alert(1)</script> <img src=x onerror="alert(2)"> &amp; \u202e\x1b'
TEXT = "the harbour lights flicker while two estranged brothers repair their late father's wooden trawler"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, ["scan", *arguments], catch_exceptions=False)


def test_users_text_stays_text_and_nothing_is_fetched(scan, tmp_path):
    texts = ["something else entirely", *(f"{TEXT} {HOSTILE} word{n}" for n in range(12))]
    log = tmp_path / "<b onclick=x>.jsonl"
    log.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    rows = [
        json.loads(line) for line in scan(log.name, "--json", "--report", "out/r.html").stdout.splitlines()
    ]
    assert [row.get("attack_id") for row in rows] == [None, None, *[3] * 11]
    page = Page(tmp_path / "out/r.html")
    assert not {"script", "img", "b", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert all(link["href"].startswith("#") for link in page.all("a"))
    assert "<script>alert(1)</script>" in page.text
    assert "<b onclick=x>.jsonl:2" in page.text
    assert not {"\u202e", "\x1b"} & set(page.text)
    assert (len(page.all("figure")), len(page.all("ins")), len(page.all("del"))) == (4, 3, 3)
    assert "11 flagged" in page.text
    assert "something else" not in page.text
    assert (tmp_path / "out/r.html").stat().st_mode & 0o077 == 0


def test_each_attack_has_a_lane_and_pictures_with_their_differences(scan, tmp_path):
    rng = np.random.default_rng(0)
    images = rng.integers(20, 230, (60, 32, 32, 3), np.uint8)
    for source, rows in ((0, range(10, 30)), (1, range(40, 45))):
        for row in rows:
            images[row] = images[source]
            images[row, row % 32, 5] += 9
    np.save("log.npy", images)
    assert "2 likely attacks" in scan("log.npy", "--preset", "cifar10", "--report", "r.html").output
    page = Page(tmp_path / "r.html")
    assert [link["href"] for link in page.all("a")] == ["#attack-11", "#attack-41"]
    assert sum(shape["class"] == "flags" for shape in page.all("rect")) == 25
    sources = (image["src"].removeprefix("data:image/png;base64,") for image in page.all("img"))
    original, first, difference, *_ = (np.array(Image.open(io.BytesIO(base64.b64decode(s)))) for s in sources)
    assert np.array_equal(original, images[0])
    assert np.array_equal(first, images[10])
    assert np.argwhere((difference != 128).any(axis=2)).tolist() == [[10, 5]]


def test_a_quiet_log_gets_a_page_and_is_never_replaced_by_it(scan, tmp_path):
    (tmp_path / "log.txt").write_text(TEXT)
    assert "being scanned" in scan("log.txt", "--report", "log.txt").output
    assert (tmp_path / "log.txt").read_text() == TEXT
    assert scan("log.txt", "--report", "r.html").exit_code == 0
    assert "Likely attacks: 0" in Page(tmp_path / "r.html").text
