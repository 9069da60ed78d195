"""The explorer in a real JupyterLab, driven through Chromium."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import require

CHROMIUM = os.environ.get("XLMM_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def lab(result, tmp_path):
    """The address of a notebook that opens the explorer, on a server of its own."""
    require(CHROMIUM, "Chromium")
    result.to_netcdf(tmp_path / "r.nc")
    cell = nbformat.v4.new_code_cell("import xarray, xlmm\nxarray.load_dataset('r.nc').lmm.explore(channel='Fz')")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=kernel), tmp_path / "explore.ipynb")
    token = secrets.token_hex()
    homes = ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(tmp_path / name) for name in homes} | {"JUPYTER_TOKEN": token}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"]
    command += [
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--ServerApp.jpserver_extensions=jupyter_lsp=False",
    ]
    settings = tmp_path / "JUPYTER_CONFIG_DIR/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false", "checkForUpdates": false}')
    with open(tmp_path / "server.log", "w") as log:
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=log, stderr=log)
    try:
        record, deadline = tmp_path / "JUPYTER_RUNTIME_DIR" / f"jpserver-{server.pid}.json", time.time() + 180
        while not (record.exists() and record.stat().st_size):
            assert server.poll() is None and time.time() < deadline, (tmp_path / "server.log").read_text()
            time.sleep(0.2)
        yield f"http://127.0.0.1:{json.loads(record.read_text())['port']}/lab/tree/explore.ipynb?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(60)
        except subprocess.TimeoutExpired:
            server.kill()


def test_a_control_changes_the_figure(lab, result, tmp_path):
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(viewport={"width": 1400, "height": 1100})
        page.set_default_timeout(120_000)
        page.goto(lab)
        page.get_by_text("| Idle").wait_for(state="attached")
        page.locator(".jp-Notebook .cm-content").first.click()
        page.keyboard.press("Control+Enter")
        table, traces = page.locator(".xlmm-model"), page.locator("img.widget-image").nth(1)
        expect(table).to_contain_text("Model at Fz")
        expect(traces).to_have_js_property("complete", True)
        source, before = traces.get_attribute("src"), traces.screenshot()

        page.get_by_label("channel", exact=True).select_option(label="O1")
        expect(table).to_contain_text("Model at O1")
        expect(traces).not_to_have_attribute("src", source)
        expect(traces).to_have_js_property("complete", True)
        assert traces.screenshot() != before

        peak = result.lmm.clusters()["peak_channel"].iloc[0]
        page.get_by_label("regions").select_option(index=1)
        expect(table).to_contain_text(f"Model at {peak},")
        page.screenshot(path=tmp_path / "explorer.png")
        browser.close()
