"""Stores of other authors: registering them, and the conformance check."""

import dataclasses
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from store_support import near, picture

from blacklight import ConfigError, register_store
from blacklight.stores import Item, schemes
from blacklight.testing import check_store

EXAMPLE = Path(__file__).parents[2] / "docs/examples/folder_store"
FolderStore = runpy.run_path(str(EXAMPLE / "blacklight_folder.py"))["FolderStore"]


@pytest.fixture(autouse=True)
def empty_registry(monkeypatch):
    monkeypatch.setattr(schemes, "_registered", {})


def test_the_built_in_stores_conform_twice_over(any_uri):
    check_store(any_uri)
    check_store(any_uri)


def test_a_real_history_is_refused_and_left_alone(make, shared_uri):
    detector = make(shared_uri)
    detector.check(picture(1))
    with pytest.raises(ConfigError, match="differs"):
        check_store(shared_uri)
    assert detector.check(near(picture(1))).query_id == 2


def test_the_documented_store_installs_and_runs(tmp_path):
    source, site = shutil.copytree(EXAMPLE, tmp_path / "source"), tmp_path / "site"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, source], check=True
    )
    environment = os.environ | {"PYTHONPATH": str(site), "BLACKLIGHT_KEY": "shared"}
    run = {"cwd": tmp_path, "env": environment, "text": True}
    code = "from blacklight.testing import check_store; check_store('folder://scratch')"
    subprocess.run([sys.executable, "-c", code], check=True, **run)
    scan = [sys.executable, "-m", "blacklight", "scan", "log.txt", "--featurizer", "text", "--json"]
    flags = []
    for word in ("slow", "calm"):
        (tmp_path / "log.txt").write_text(f"a {word} and thoughtful film about two old friends on a train\n")
        flags.append(
            subprocess.check_output([*scan, "--store", "folder://history"], **run).count('"flagged": true')
        )
    assert flags == [0, 1]


def test_registration_by_call_and_by_decorator(make, tmp_path):
    register_store("folder", FolderStore)
    register_store("folder", FolderStore)

    @register_store("fixed")
    def fixed(uri):
        return FolderStore(f"folder://{tmp_path}")

    make(f"folder://{tmp_path}").check(picture(1))
    detector = make("fixed://")
    assert detector.shared and detector.check(near(picture(1))).flagged
    with pytest.raises(ConfigError, match="replace=True"):
        register_store("folder", fixed)
    register_store("folder", fixed, replace=True)
    assert len(make("folder://anything")) == 2
    with pytest.raises(ConfigError, match="shared key"):
        make("fixed://", key=None)
    with pytest.raises(ConfigError, match="folder://, fixed://"):
        make("flder://")


@pytest.mark.parametrize(
    ("scheme", "factory", "named"),
    [
        ("redis", FolderStore, "built in"),
        ("memory", FolderStore, "built in"),
        ("folder://", FolderStore, "without"),
        (FolderStore, None, "needs a scheme"),
        ("folder", dict, "subclass of Store"),
    ],
)
def test_a_bad_registration_is_explained(scheme, factory, named):
    with pytest.raises(ConfigError, match=named):
        register_store(scheme, factory)


def test_a_factory_must_give_a_store(make):
    register_store("odd", lambda uri: {})
    with pytest.raises(ConfigError, match="dict, which is not a Store"):
        make("odd://")


class Private(FolderStore):
    def __init__(self, uri):
        super().__init__(f"{uri}/{id(self)}")


class Unordered(FolderStore):
    def exchange(self, after, data):
        page = super().exchange(after, data)
        return dataclasses.replace(page, items=page.items[::-1])


class AlwaysAnchored(FolderStore):
    def exchange(self, after, data):
        return dataclasses.replace(super().exchange(after, data), anchor=after)


class NeverAppends(FolderStore):
    def exchange(self, after, data):
        return super().exchange(after, None)


class NeverSettles(FolderStore):
    def settle(self, settled, summary, keep_from):
        pass


class SettlesBlindly(FolderStore):
    def settle(self, settled, summary, keep_from):
        super().settle(self._settled(), summary, keep_from)


class Hoards(FolderStore):
    def settle(self, settled, summary, keep_from):
        super().settle(settled, summary, 0)


class DropsAttachments(FolderStore):
    def settle(self, settled, summary, keep_from):
        super().settle(settled, Item(summary.position, summary.data), keep_from)


class Racy(FolderStore):
    """It reads, and then appends whatever has come in between."""

    def exchange(self, after, data):
        page = super().exchange(after, None)
        if data is None or page.anchor != after:
            return page
        written = super().exchange(after, data)
        return dataclasses.replace(page, items=[*page.items, *written.items[-1:]])


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        (Private, "second instance"),
        (Unordered, "in order|read back"),
        (AlwaysAnchored, "highest position"),
        (NeverAppends, "neither took"),
        (NeverSettles, "newest summary"),
        (SettlesBlindly, "stale"),
        (Hoards, "keep_from"),
        (DropsAttachments, "attachment"),
        (Racy, "one order|several passed|other verdicts"),
    ],
)
def test_the_conformance_check_names_each_fault(tmp_path, kind, fault):
    register_store("folder", kind)
    with pytest.raises(AssertionError, match=fault):
        check_store(f"folder://{tmp_path}")
