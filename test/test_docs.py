"""The manual, the package's manifest and its layers stay true."""

import ast
import re
import runpy
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import pytest

from idekf_ros import __version__
from idekf_ros.cli._main import COMMANDS
from idekf_ros.files import read_settings
from idekf_ros.localizer import Settings

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = ["ekf", "sensors", "maps", "localizer", "files", "mapping", "simulation", "evaluation", "ros", "cli"]


def imports(folder):
    """(file, top-level package or layer, whether it is ours)."""
    for path in (ROOT / "idekf_ros" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.partition(".")[0], False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    yield path, name.partition(".")[0], node.level == 2


def test_the_settings_reference_is_current():
    for name, write in runpy.run_path(str(ROOT / "scripts/write_reference.py"))["FILES"].items():
        assert (ROOT / name).read_text() == write(), "run scripts/write_reference.py"
    assert read_settings(ROOT / "config/localizer.yaml") == Settings()


def test_the_library_examples_run(recording, monkeypatch, capsys):
    monkeypatch.chdir(recording)
    general, drone = re.findall(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)
    names = {}
    exec(general, names)
    assert abs(names["wave"].state[1] - 0.8) < 0.02
    exec(drone, names)
    assert "tracking" in capsys.readouterr().out


def test_the_manuals_flags_exist(idekf):
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    for command, rest in re.findall(r"idekf (map \w+|\w+)([^`\n]*)", text):
        assert command.split()[0] in COMMANDS
        usage = idekf(*command.split(), "--help")[1]
        for flag in re.findall(r"(?<= )--[a-z-]+", rest.partition("--ros-args")[0]):
            assert flag in usage, f"idekf {command} has no {flag}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else []
        assert path.exists() and (
            not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
        )


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_above_it(layer):
    for path, name, ours in imports(layer):
        if ours and name in LAYERS:
            assert LAYERS.index(name) < LAYERS.index(layer), path
        elif not ours and layer in LAYERS[:4]:
            assert name not in ("rclpy", "rosbags", "rasterio", "yaml", "pathlib") and not name.endswith("_msgs"), path


def test_the_manifest_names_every_import():
    manifest = ElementTree.parse(ROOT / "package.xml")
    declared = {re.sub(r"^python3-|-pip$", "", element.text) for element in manifest.findall("exec_depend")}
    used = {name for layer in LAYERS for _, name, ours in imports(layer) if not ours} - set(sys.stdlib_module_names)
    assert {"opencv" if name == "cv2" else name for name in used} - declared == {"numba", "pymavlink"}
    assert manifest.findtext("version") == __version__
