"""Visits to pages, which fail on a console error, a dialog or a request to another host."""

from contextlib import contextmanager

from playwright.sync_api import expect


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
    """A trace of a chart, once it is on the screen."""
    expect(page.locator(f"#{chart} .scatterlayer .trace").first).to_be_attached()
    return page.locator(f"#{chart}").evaluate("(chart, name) => chart.data.find((t) => t.name === name)", trace)
