"""What a person does on the dashboard's pages, for the tests."""

from playwright.sync_api import expect

PATIENCE = 90_000  # Milliseconds; the machine may be busy.
DESKTOP, PHONE = {"width": 1400, "height": 900}, {"width": 360, "height": 700}
QUICK = {"model": "dpf-2d", "filter": {"kind": "bootstrap", "particles": 50}, "seed": 1}
MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'

expect.set_options(timeout=PATIENCE)


def press(page, name):
    (page.locator("dialog") if page.locator("dialog").count() else page).get_by_role(
        "button", name=name, exact=True
    ).click()


def enter_key(page, key):
    page.locator("dialog input").fill(key)
    press(page, "Connect")


def box(page, label):
    return page.get_by_label(label, exact=True)


def tile(page, label):
    return page.locator(f".summary dt:text-is('{label}') + dd")


def feed(server, session, steps, model="dpf-2d"):
    body = {"model": model, "steps": steps}
    rows = server.http.post("/v1/models/simulate", json=body).json()["items"]
    return rows, server.http.post(f"/v1/sessions/{session}/observations", json=rows).json()


def send(server, session, rows):
    return server.http.post(f"/v1/sessions/{session}/observations", json=rows).json()


def info(server, session):
    return server.http.get(f"/v1/sessions/{session}").json()


def cut_off(page):
    """Return what is wider than its room: the titles of cards, or the page itself."""
    return page.locator("html, .scroll").evaluate_all(
        """(all) => all.filter((x) => x.scrollWidth > x.clientWidth)
            .map((x) => x.parentNode.ariaLabel ?? "page")"""
    )


def exported(page, act):
    with page.expect_download() as download:
        act()
    return download.value.path().read_text()


def visit(page, session):
    page.locator("nav").get_by_text(session, exact=True).click()
    expect(page.get_by_role("heading", name=session, exact=True)).to_be_visible()


def traces(page, card, ready="data.length"):
    """Return what a card's chart holds, once `ready` is true of it."""
    plot = page.locator(f"section[aria-label^='{card}'] .js-plotly-plot")
    return plot.evaluate(
        f"""async (plot) => {{
            const ready = (data) => data && {ready};
            for (let n = 0; n < {PATIENCE // 50} && !ready(plot.data); n++) {{
                await new Promise((resolve) => setTimeout(resolve, 50));
            }}
            return plot.data.map(({{ name, x, y, z, text }}) => ({{ name, x, y, z, text }}));
        }}"""
    )


def start_page(page, model):
    page.get_by_role("link", name="New session").click()
    box(page, "Start from").select_option(model)
    expect(page.locator(".verdict")).to_have_text("Valid")


def upload(page, name, text, columns=""):
    press(page, "Upload file")
    box(page, "File").set_input_files({"name": name, "mimeType": "", "buffer": text.encode()})
    page.get_by_text("If the file is not understood").click()
    box(page, "Columns").fill(columns)
    press(page, "Upload")
