"""A headless Chromium that can reach no network, for pages in files."""

import os
import shutil
from contextlib import contextmanager

QUIET = "disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


def obstacle():
    missing = [name for name in ("chromium", "chromedriver") if not shutil.which(name)]
    return f"needs {' and '.join(missing)}" if missing else None


@contextmanager
def chromium(width=1400, height=900):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "disable-gpu", f"window-size={width},{height}", *QUIET.split()]
    flags.append("host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost")
    if os.geteuid() == 0:  # as which it does not start otherwise
        flags.append("no-sandbox")
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
