import contextlib
import sqlite3

import pytest
from store_support import KEY, near, picture, pictures

from blacklight import ConfigError


def run_sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def test_a_relative_path_is_fixed_at_start(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    detector = make("sqlite:///my%20history.db?sync=full")
    detector.check(picture(1))
    detector.close()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert detector.check(near(picture(1))).flagged
    assert (tmp_path / "my history.db").exists()


def test_the_key_is_not_written(make, tmp_path):
    with make(f"sqlite:///{tmp_path}/history.db") as detector:
        detector.check_batch(pictures(3))
    everything = (tmp_path / "history.db").read_bytes()
    assert b"threshold" in everything
    assert KEY.encode() not in everything and KEY.encode().hex().encode() not in everything


@pytest.mark.parametrize("content", ["text", "another database", "a newer format", "a damaged log"])
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(make, tmp_path, content):
    path = tmp_path / "history.db"
    if content == "text":
        path.write_text("name,address\n" * 100)
    elif content == "another database":
        run_sql(path, "CREATE TABLE customers (name)")
    else:
        make(f"sqlite:///{path}").close()
        run_sql(
            path, "PRAGMA user_version = 3" if content == "a newer format" else "UPDATE log SET data = x'00'"
        )
    before = path.read_bytes()
    with pytest.raises(ConfigError, match=r"not a Blacklight history|format 3|damaged"):
        make(f"sqlite:///{path}", fail_open=True)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_opened_is_explained(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigError, match="four slashes"):
        make("sqlite:///no/such/folder/history.db")
    with pytest.raises(ConfigError, match="writable"):
        make(f"sqlite:///{tmp_path}")
