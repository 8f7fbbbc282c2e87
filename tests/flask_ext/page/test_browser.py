"""The page in Chromium."""

import os
import shutil
import threading

import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from werkzeug.serving import make_server

from tests.support.servers import HOST, Unavailable, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]
FLAGS = (
    *("headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"),
    *("disable-background-networking", "disable-component-update", "disable-dev-shm-usage"),
    *("no-proxy-server", f"host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}"),
)


def start_browser(profile):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        raise Unavailable("Chromium is missing: apt-get install chromium chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*FLAGS, f"user-data-dir={profile}", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def emulate(browser, width, height, scheme):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("profile")) as started:
        yield started


@pytest.fixture
def url(site):
    server = make_server(HOST, 0, site.mount(show_arguments=True).app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield f"http://{HOST}:{server.server_port}/ops/"
    server.shutdown()


def press(browser, label):
    """Tab to the control, and press Enter."""
    for _ in range(30):
        ActionChains(browser).send_keys(Keys.TAB).perform()
        if browser.switch_to.active_element.accessible_name.startswith(label):
            return ActionChains(browser).send_keys(Keys.ENTER).perform()
    raise AssertionError(f"The keyboard does not reach {label!r}")


def test_an_operator_retries_and_purges_by_keyboard(browser, site, url):
    site.kill("mail", "a", "<script>document.title = 'ran'</script>")
    browser.get(url)
    assert "<script>document.title" in browser.find_element(By.TAG_NAME, "main").text
    assert browser.title == "Outbox of shop"
    press(browser, "Retry mail")
    wait_until(lambda: "will be tried again" in browser.page_source, "the retry", 20)
    press(browser, "Purge mail")
    assert len(site.dead()) == 1  # It asks first.
    press(browser, "Yes, purge")
    wait_until(lambda: "Purged 1 dead letter" in browser.page_source, "the purge", 20)
    assert (site.dead(), site.outbox.status().pending) == ([], 1)
    assert browser.get_log("browser") == []


def test_an_operator_gets_through_an_outage_by_keyboard(browser, site, url):
    site.fail("crm", "<img src=x onerror=\"document.title = 'ran'\">", "down")
    browser.get(url)
    assert "<img src=x" in browser.find_element(By.TAG_NAME, "main").text
    for labels, outcome in (
        (["Pause crm"], "The task is paused"),
        (["Cancel crm", "Yes, cancel"], "Cancelled 1 effect"),
        (["Resume crm"], "The task is resumed"),
        (["Run now crm"], "no relay is alive"),
    ):
        for label in labels:
            press(browser, label)
        wait_until(lambda words=outcome: words in browser.page_source, outcome, 20)
    assert [each.error for each in site.outbox.waiting()] == ["OSError: down"]
    assert browser.title == "Outbox of shop" and browser.get_log("browser") == []


CONTRAST = """
const light = colour => {
    const [r, g, b] = colour.match(/[\\d.]+/g).map(v => v / 255)
        .map(v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
};
const behind = element => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour == "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
};
const ratios = [...document.querySelectorAll("main *")]
    .map(element => light(getComputedStyle(element).color) / light(behind(element)));
return [light(behind(document.body)), Math.min(...ratios.map(r => Math.max(r, 1 / r)))];
"""


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_it_fits_a_phone_and_is_readable(browser, site, url, scheme):
    site.kill("shop.notifications." + "long" * 30, "x" * 1000, "short")
    site.fail("shop.crm." + "long" * 30, "y" * 300, "down")
    site.store("remind", "due")
    site.outbox.pause("shop.crm." + "long" * 30)
    emulate(browser, 320, 640, scheme)
    browser.get(url)
    browser.execute_script("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert browser.execute_script("return document.documentElement.scrollWidth") == 320
    brightness, least_contrast = browser.execute_script(CONTRAST)
    assert (brightness < 0.2) == (scheme == "dark") and least_contrast >= 4.5
