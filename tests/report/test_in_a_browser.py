import os

import pytest
from playwright.sync_api import expect

import jdse
from benchmarks.browser import PATIENCE_MS, find_chromium, offline_page, open_report, painted
from tests.report.conftest import MARKUP, SCRIPT, estimated

expect.set_options(timeout=PATIENCE_MS)
pytestmark = pytest.mark.skipif(
    not find_chromium() and not os.environ.get("JDSE_REQUIRE_BROWSER"),
    reason="there is no chromium on the PATH, so the report was not tried in a browser",
)


def column(page, table, number):
    return page.locator(f"#{table} tbody tr:visible td:nth-child({number})").all_text_contents()


def click_bus(page, bus):
    page.locator("#map").scroll_into_view_if_needed()
    x, y = page.evaluate(
        """bus => {
            const map = document.getElementById("map"), box = map.getBoundingClientRect();
            const { xaxis, yaxis } = map._fullLayout, { x, y } = map.data[1];
            return [box.x + xaxis._offset + xaxis.d2p(x[bus]),
                    box.y + yaxis._offset + yaxis.d2p(y[bus])];
        }""",
        bus,
    )
    page.mouse.move(x, y)
    page.wait_for_selector("#map .hovertext")
    page.mouse.click(x, y)


def test_the_report_works_offline(net, day, eventful, tmp_path):
    jdse.write_report(eventful, tmp_path / "day.html")
    snapshot = day.readings.query("time == time.min() and measurement_type == 'v'")
    jdse.write_report(estimated(net, snapshot), tmp_path / "thin.html")
    trouble, fetched = [], []
    with offline_page() as page:
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error.message))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: fetched.append(request.url.split(":")[0]))
        open_report(page, tmp_path / "day.html")

        # The planted faults, under names that stay text.
        found = page.locator("#findings li").all_inner_texts()
        assert f"Line 3 “{SCRIPT}” was overloaded from 07:30" in found[0]
        assert any("P at line 1" in text and "stuck" in text for text in found)
        assert any("P at line 8" in text and "reversed" in text for text in found)
        assert sorted(column(page, "suspects", 2)[:2]) == ["reversed", "stuck"]
        assert page.locator("#meter-plots figure .point").count() > 80
        assert column(page, "violations", 1) == [f"line 3 “{SCRIPT}”"]
        assert column(page, "changes", 2) == ["trafo 0 “Town transformer”", f"line 0 “{MARKUP}”"]
        assert column(page, "changes", 4) == ["found", "told"]
        assert column(page, "changes", 5)[0] == f"{eventful.events['evidence'].item():,.0f}"
        assert MARKUP[:30] in page.locator("#time-line").text_content()

        assert {"tap -3", "out"} <= set(page.locator("#time-line .textpoint").all_text_contents())

        # The page opens at the overloaded line, with its own meters.
        expect(page.locator("#chosen-name")).to_have_text(f"line 3 “{SCRIPT}”")
        worst = eventful.violations["worst"].item()
        expect(page.locator("#chosen-value")).to_contain_text(f"{worst:.1f} % of its rating")
        assert {text[2:11] for text in column(page, "chosen-readings", 1)} == {"at line 3"}

        # The slider.
        legend = page.locator("#map .legend")
        expect(legend).to_contain_text("overloaded")
        page.locator("#slider").press("Home")
        page.locator("#slider").press("ArrowRight")
        expect(page.locator("#time")).to_have_text("00:15")
        expect(legend).not_to_contain_text("overloaded")

        # A bus, chosen on the map and then by name.
        page.check("[value=voltage]")
        painted(page)
        click_bus(page, 6)
        expect(page.locator("#chosen-name")).to_have_text(f"bus 6 “{SCRIPT}”")
        assert SCRIPT in page.locator("#map .hovertext").text_content()
        state = eventful.states.query("bus == 6").iloc[1]
        shown = page.locator("#chosen-value").text_content().replace(")", " ").split()
        interval = [state.vm_pu + side * 1.96 * state.vm_std_pu for side in (0, -1, 1)]
        assert [float(shown[word]) for word in (0, 6, 8)] == pytest.approx(interval, abs=1e-4)
        read = day.readings.query(
            "measurement_type == 'v' and element == 6 and time == @state.time"
        )
        voltmeter = column(page, "chosen-readings", 1).index(f"V at bus 6 “{SCRIPT}”")
        shown = column(page, "chosen-readings", 2)[voltmeter]
        assert float(shown.split()[0]) == pytest.approx(read["value"].item(), abs=1e-4)
        page.fill("#bus-search", "harb")
        expect(page.locator("#chosen-name")).to_have_text("bus 8 “Harbour”")

        # A change leads to its place and time.
        page.locator("#changes a").first.click()
        expect(page.locator("#chosen-name")).to_have_text("bus 2 “East”")
        expect(page.locator("#time")).to_have_text("03:30")

        # Sorting, searching, and a meter's plot.
        flagged = sorted(eventful.bad_meters["flagged"])
        for order in (flagged, flagged[::-1]):
            page.locator("#suspects th", has_text="flagged").click()
            assert list(map(int, column(page, "suspects", 5))) == order
        page.fill("#suspects input", "SPIKES")
        assert set(column(page, "suspects", 2)) == {"spikes"}
        page.locator("#suspects tr:visible a").first.click()
        expect(page.locator("figcaption").first).to_contain_text(column(page, "suspects", 1)[0])

        # One frame, with too few readings and nothing to list.
        open_report(page, tmp_path / "thin.html")
        assert "bus 8 “Harbour”" in column(page, "unobservable", 1)
    assert trouble == []
    assert set(fetched) <= {"file", "data"}
