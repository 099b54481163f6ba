"""What the docs and the source point to is there."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ("shared", "services", "benchmarks")
MODULES = [path for top in (*SOURCE, "tests") for path in (ROOT / top).rglob("*.py")]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def missing(text):
    """A page may leave out the first folders of a path, where its context gives them."""
    named = re.findall(r"[\w/]*\w\.py\b", text)
    for module in re.findall(r"python -m ((?:impostor|benchmarks)\w*(?:\.\w+)+)", text):
        named.append(module.replace(".", "/") + ".py")
    return [name for name in named if not any(path.match(name.lstrip("/")) for path in MODULES)]


def test_a_path_that_has_moved_is_noticed():
    text = "`store/blender.py`, `synthesis/blender.py`, python -m benchmarks.bus"
    assert missing(text) == ["store/blender.py", "benchmarks/bus.py"]


def test_each_source_file_that_a_page_or_a_docstring_names_exists():
    texts = PAGES + [path for path in MODULES if path.relative_to(ROOT).parts[0] in SOURCE]
    lost = {str(path.relative_to(ROOT)): missing(path.read_text()) for path in texts}
    assert {page: names for page, names in lost.items() if names} == {}


def anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    link = r'(?:\]\(|src=")(?!https?:)([^)"#]*)#?([^)"]*)'
    for path, anchor in re.findall(link, page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{page.name}: {path}#{anchor}"


def test_a_link_to_a_missing_page_or_heading_is_noticed(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# The `a`'s end\n[1](#the-as-end) [2](a.md) [3](a.md#start) [4](b.md)")
    assert [*broken_links(page)] == ["a.md: a.md#start", "a.md: b.md#"]


def test_each_link_leads_to_a_file_and_a_heading():
    assert [link for page in PAGES for link in broken_links(page)] == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    assert [page.name for page in others if f"(docs/{page.name}" not in readme.read_text()] == []


def test_the_manifests_and_the_release_notes_name_the_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"impostor-proxy:{version} " in (ROOT / "deploy/kubernetes/deployments.yaml").read_text()
    assert f"new in {version}\n" in (ROOT / "docs/upgrading.md").read_text()


def test_the_code_map_has_the_layers_of_the_contracts_in_their_order():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = [
        [name.strip().rpartition(".")[2] for name in layer.split("|")]
        for contract in contracts["contracts"]
        for layer in contract.get("layers", ())
        if layer != "impostor"
    ]
    section = (ROOT / "docs/architecture.md").read_text().partition("## Code map")[2]
    rows = re.findall(r"^\|.*?\|(.*?)\|", section.partition("\n## ")[0], re.M)[2:]
    assert [re.findall(r"`(\w+)", row) for row in rows] == layers
