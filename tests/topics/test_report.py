"""The report's map and tree, in a real browser."""

import json

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from mpimst.jobs.report import dots
from tests import browser
from tests.support import launch
from tests.topics.conftest import MARKUP, THEMES

in_a_browser = [pytest.mark.browser, pytest.mark.skipif(bool(browser.obstacle()), reason=str(browser.obstacle()))]
MODEL = "Bokeh.documents[0].get_model_by_name"


@pytest.fixture(scope="module")
def driver():
    with browser.chromium() as started:
        yield started


@pytest.fixture(scope="module")
def report(corpus, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    done = launch("report", corpus.out, "--words=text", "-o", path, ranks=2)
    assert done.returncode == 0, done.stderr
    return path


class Page:
    def __init__(self, driver):
        self.driver = driver

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll('{selector}')].map((each) => each.textContent)")

    def value(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def wait(self, condition):
        WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    def colours(self):
        return self.value(f"{MODEL}('dots').data_source.data.colour")

    def lit(self):
        return sum(colour.startswith("hsl") for colour in self.colours())

    def layer(self):
        return int(self.value("document.getElementById('stage').dataset.layer"))


@pytest.fixture
def page(driver, report):
    driver.set_window_size(1400, 900)
    driver.get(report.as_uri())
    opened = Page(driver)
    opened.wait(lambda: opened.texts(".name"))
    yield opened
    assert driver.get_log("browser") == []
    assert opened.value("performance.getEntriesByType('resource').length") == 0


class TestInABrowser:
    pytestmark = in_a_browser

    def test_zooming_brings_finer_names_and_dragging_pans(self, page):
        assert page.lit() == 4000
        broad = page.layer()
        [stage] = page.all("#stage")
        page.all("#tree .topic")[0].click()
        page.wait(lambda: page.layer() < broad)
        page.all("#reset")[0].click()
        page.wait(lambda: page.layer() == broad)

        def view():
            return page.value(f"[{MODEL}('plot').x_range.start, {MODEL}('plot').x_range.end]")

        left, right = view()
        ActionChains(page.driver).scroll_from_origin(ScrollOrigin.from_element(stage), 0, -200).perform()
        page.wait(lambda: view()[1] - view()[0] < right - left)
        left, right = view()
        ActionChains(page.driver).click_and_hold(stage).move_by_offset(40, 0).move_by_offset(40, 0).release().perform()
        page.wait(lambda: view()[0] < left and view()[1] < right)

    def test_choosing_a_topic_lights_it_and_opens_its_rows_and_parts(self, page):
        assert sorted(name.split(",")[0] for name in page.texts("#tree .words")[:12]) == sorted(THEMES)
        size = int(page.texts("#tree .count")[1])
        page.all("#tree .topic")[1].click()
        assert page.lit() == size
        assert sum(map(int, page.texts("#tree ul .topic .count"))) == size
        theme = page.texts("#tree .words")[1].split(",")[0]
        assert [theme in row for row in page.texts("#tree .row")] == [True] * 3

    def test_a_search_and_a_hover_show_a_users_text_as_text(self, page, corpus):
        page.all("#search")[0].send_keys("onerror")
        assert page.lit() == 1
        page.all("#tree .row")[0].click()
        page.wait(lambda: page.all("#tip")[0].is_displayed())
        ActionChains(page.driver).move_to_element_with_offset(page.all("#stage")[0], 300, 300).perform()
        ActionChains(page.driver).move_to_element(page.all("#stage")[0]).perform()
        page.wait(lambda: page.all("#tip")[0].is_displayed())
        tip = dict(zip(page.texts("#tip b"), page.texts("#tip span"), strict=True))
        assert (tip["row"], tip["id"], tip["text"]) == ("1", "doc-1", corpus.table["text"][1].as_py())
        assert MARKUP in tip["text"]
        assert "<i>shelf" in tip
        assert (page.driver.title, page.all("i, img[src=x]")) == ("mpimst: out", [])

    def test_colours_by_a_kept_column(self, page):
        choice = Select(page.all("#colour")[0])
        choice.select_by_visible_text("<i>shelf")
        assert sorted(page.texts("#legend > span")) == ["0", "1", "2"]
        assert len(set(page.colours())) == 3
        choice.select_by_visible_text("score")
        steps = list(map(float, page.texts("#legend > span")))
        assert (len(steps), steps) == (5, sorted(steps))

    def test_a_narrow_window_stacks_the_map_and_the_tree(self, page):
        page.driver.set_window_size(400, 800)
        page.wait(lambda: page.value("innerWidth") <= 500)
        stage, tree = (each.rect for each in page.all("#stage, nav"))
        assert tree["y"] >= stage["y"] + stage["height"]
        page.wait(lambda: page.value("document.documentElement.scrollWidth <= innerWidth"))


@pytest.mark.parametrize("text", ["plain ", "<", "\x00", "🙂", "\\"])
def test_excerpts_fit_their_room_however_they_are_spelled(text):
    spelled = dots._fitted(["id-17", text * 5000], 120)
    assert 80 < len(spelled) <= 120
    short, long = json.loads(spelled[:-1])
    assert (short, long[-1]) == ("id-17", "…")
    assert (text * 5000).startswith(long[:-1])
    assert b"<" not in spelled
