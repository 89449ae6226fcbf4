"""The README and docs/: examples run, links lead somewhere, generated parts are fresh.

A page's blocks run in order in one folder. `<!-- not run: WHY -->` before a block exempts it.
"""

import ast
import os
import re
import shutil
import sys

import pytest

from tests.commandline import COMMAND, EXAMPLES, ROOT, process, user_environment
from tests.compat.surface import public_modules
from tests.docs.generate import PAGES, refreshed
from tests.docs.reference import definition, present_names
from tests.tools import need

BLOCK = re.compile(r"(<!-- not run: .+ -->\n)?```(\w*)\n((?s:.*?))```")
BOOTS = re.compile(r"sbp2sim vm|--vm|open_guest")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, boots):
    return [
        (language, code)
        for exempt, language, code in BLOCK.findall(page.read_text("utf-8"))
        if language in ("sh", "python", "sbp2") and not exempt and bool(BOOTS.search(code)) == boots
    ]


CASES = [
    pytest.param(page, boots, id=page.name + "-vm" * boots, marks=[pytest.mark.vm] * boots)
    for page in PAGES
    for boots in (False, True)
    if blocks(page, boots)
]


@pytest.mark.parametrize(("page", "boots"), CASES)
def test_the_examples_run(tmp_path_factory, page, boots):
    if boots:
        need("qemu-system-x86_64", "qemu-system-x86")
    if any(re.search(r"\bcc ", code) for _, code in blocks(page, boots)):
        need("cc", "gcc")
    folder = tmp_path_factory.mktemp("doc")
    shutil.copytree(EXAMPLES, folder / "examples")
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin"])
    environment = user_environment() | {"PATH": path}
    for language, code in blocks(page, boots):
        name = "test_block.py" if "def test_" in code else f"block.{language}"
        code = re.sub(r"(?m)^(.*?) +# exits with (\d)$", r"s=0; \1 || s=$?; test $s = \2", code)
        (folder / name).write_text(code)
        command = {
            "block.sh": ["bash", "-eo", "pipefail"],
            "block.python": [sys.executable],
            "block.sbp2": [*COMMAND, "run"],
            "test_block.py": [sys.executable, "-m", "pytest"],
        }[name]
        ran = process(*command, name, cwd=folder, env=environment, input="")
        assert ran.status == 0, f"{code}\n{ran.out[-2000:]}\n{ran.err}"


@each_page
def test_no_command_hides_in_a_block_that_is_not_run(page):
    text = page.read_text("utf-8")
    assert re.findall(r"(?m)^    (?:\$ )?sbp2sim .*", BLOCK.sub("", text)) == []
    assert all(language for _, language, _ in BLOCK.findall(text))


@each_page
def test_generated_parts_are_fresh(page):
    text = page.read_text("utf-8")
    assert refreshed(text) == text, "run 'make docs'"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("module", list(public_modules()), ids=lambda module: module.__name__)
def test_every_public_class_and_function_has_a_docstring(module):
    nodes = [definition(module.__name__, name)[1] for name in present_names(module)]
    assert [n.name for n in nodes if hasattr(n, "body") and not ast.get_docstring(n)] == []
