"""Headless Chromium, for the tests of pages."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright
from tests.conftest import unavailable

_NAMES = "chromium", "chromium-browser", "google-chrome"


@contextmanager
def chromium():
    found = filter(None, map(shutil.which, _NAMES))
    path = os.environ.get("IMPOSTOR_TEST_CHROMIUM") or next(found, None)
    if not path:
        unavailable("no Chromium is on PATH or in IMPOSTOR_TEST_CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
