import re
import runpy

from support import ROOT

import sdrwsn


def test_the_manual_lists_exactly_the_public_names():
    manual = (ROOT / "docs" / "python.md").read_text().partition("## Names")[2]
    cells = [line.split("|")[1] for line in manual.splitlines() if line.startswith("| `")]
    listed = {name for cell in cells for name in re.findall(r"`(\w+)", cell)}
    assert listed == set(sdrwsn.__all__)
    assert all(hasattr(sdrwsn, name) for name in listed)


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("hardware/*.md")]
    links = [(p, link) for p in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", p.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_example_delivers_its_readings(capsys):
    runpy.run_path(ROOT / "examples" / "own_block.py", run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert lines == [f"frame {step}: temperature {20 + step / 2} C" for step in range(5)]


def test_the_architecture_page_names_every_file_in_its_folders_row():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## Files")[2]
    rows = re.findall(r"^\| (?:`([\w/]+)/`|the top) \|(.*)", page, re.MULTILINE)
    listed = {
        ROOT / "sdrwsn" / folder / f"{name}.py"
        for folder, text in rows
        for name in re.findall(r"`(\w+)`", text)
    }
    files = set((ROOT / "sdrwsn").rglob("*.py"))
    assert {path for path in listed ^ files if path.name != "__init__.py"} == set()


def test_no_format_has_the_z_option_which_python_3_10_lacks_and_the_linters_miss():
    z_format = re.compile(r"""["':][-+ <>^]*z[#\d,_]*\.\d""")
    files = (ROOT / "sdrwsn").rglob("*.py")
    assert [path.name for path in files if z_format.search(path.read_text())] == []
