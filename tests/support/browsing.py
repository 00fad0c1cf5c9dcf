"""Visits to pages, which fail on a console error, a dialog or a request to another host."""

from contextlib import contextmanager

from playwright.sync_api import expect

from support.processes import wait_for


@contextmanager
def visit(browser, site, path="/", **options):
    context, complaints, requests = browser.new_context(**options), [], []
    context.set_default_timeout(60_000)
    context.clock.install()
    page = context.new_page()
    context.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    context.on("weberror", lambda failure: complaints.append(failure.error))
    context.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    context.on("request", lambda request: requests.append(request.url))
    try:
        page.goto(site.url + path)
        yield page
    finally:
        context.close()
    assert complaints == []
    assert [url for url in requests if not url.removeprefix("blob:").startswith(site.url + "/")] == []


def drawn(page, chart, trace):
    """A trace of a chart, once that very trace is on the screen."""
    expect(page.locator(f"#{chart} .scatterlayer .trace").first).to_be_attached()
    find = "([chart, name]) => document.getElementById(chart).data?.find((trace) => trace.name === name)"
    return wait_for(lambda: page.evaluate(find, [chart, trace]), f"{trace} in the chart {chart}")


def follow(page, link):
    """Click a link, and wait until the next page's scripts listen. Before that, what is typed there is lost."""
    with page.expect_navigation(wait_until="load"):
        link.click()


def fits(page, width):
    """Wait until the page is no wider than its window, since charts take their size a moment after they are drawn."""
    return wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= width, "the page to fit")
