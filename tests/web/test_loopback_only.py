"""The wall that the other browser tests stand behind."""


def test_a_request_for_another_host_is_stopped_and_noted(browser, serve, lab):
    """A second loopback address stands in for the other host, so that a broken wall would let nothing out."""
    inside, outside = (str(serve(lab, host=host).base_url) for host in ("127.0.0.1", "127.0.0.2"))
    with browser.new_page() as page:
        assert page.goto(inside).ok and not browser.beyond_loopback
        answer = page.goto(outside)
        assert answer.status == 403 and "BaseHTTP" in answer.headers["server"]
    assert outside in browser.beyond_loopback
    browser.beyond_loopback.clear()
