"""The manual agrees with the code, and its links resolve."""

import ast
import os
import re
import subprocess
import sys
from collections import Counter
from fnmatch import fnmatchcase
from urllib.parse import unquote

import yaml

from genie_mesh.app.config.settings import Settings
from support.paths import CHECKOUT

PACKAGES = ("agents", "app", "core", "eval", "governance")
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
RULE_POSITION = {"Verdict": 1, "self._verdict": 1, "Refusal": 2}
# Top-level keys of the other YAML files that the manual shows, such as flows, suites and LiteLLM's config.
OTHER_FORMATS = {"flows", "cases", "guardrails", "model_list", "principles", "prohibitions", "outlook"}


def files(suffix, top=CHECKOUT):
    for folder, children, names in os.walk(top):
        children[:] = [name for name in children if not name.startswith(".") and name not in ("build", "node_modules")]
        yield from (CHECKOUT / folder / name for name in names if name.endswith(suffix))


def sources():
    return [path.read_text() for package in PACKAGES for path in files(".py", CHECKOUT / package)]


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    return [link for link in re.findall(r"\]\(([^)\s]+)", prose) if not re.match(r"[a-z]+:", link)]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", FENCE.sub("", page.read_text()), re.MULTILINE)
    slugs = Counter(re.sub(r"\]\(.*?\)|[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings)
    return {f"{slug}-{repeat}" if repeat else slug for slug, count in slugs.items() for repeat in range(count)}


def resolves(link, folder, page=None):
    path, _, anchor = unquote(link).partition("#")
    target = folder / path if path else page
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


def rule_expressions(tree):
    for node in tree.body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).endswith("RULE"):
            yield node.value
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg == "rule":
            yield node.value
        elif isinstance(node, ast.Call) and (position := RULE_POSITION.get(ast.unparse(node.func))):
            yield from node.args[position : position + 1]


def rule_names(node):
    """Return the names that an expression can give. A computed part of a name becomes `*`."""
    match node:
        case ast.Constant(value=str(name)) if name:
            return [name]
        case ast.JoinedStr(values=parts):
            return ["".join(part.value if isinstance(part, ast.Constant) else "*" for part in parts)]
        case ast.IfExp():
            return rule_names(node.body) + rule_names(node.orelse)
        case ast.BoolOp():
            return [name for value in node.values for name in rule_names(value)]
    return []


def test_the_reference_is_up_to_date():
    command = [sys.executable, CHECKOUT / "docs/reference/generate.py", "--check"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_catalogue_has_exactly_the_rule_names_of_the_source():
    listed = yaml.safe_load((CHECKOUT / "core/rule_catalogue.yaml").read_text())
    used = {name for text in sources() for node in rule_expressions(ast.parse(text)) for name in rule_names(node)}
    assert [name for name in used if not any(fnmatchcase(entry, name) for entry in listed)] == []
    assert [entry for entry in listed if not any(fnmatchcase(entry, name) for name in used)] == []


def test_the_reference_has_every_environment_variable():
    reference = (CHECKOUT / "docs/reference/config.md").read_text()
    used = {name for text in sources() for name in re.findall(r'"(GENIE_[A-Z_]+)"', text)}
    assert [name for name in used if f"`{name}`" not in reference] == []


def test_relative_links_and_anchors_resolve():
    found = [(page, link) for page in files(".md") for link in links(page)]
    broken = [f"{page.relative_to(CHECKOUT)}: {link}" for page, link in found if not resolves(link, page.parent, page)]
    assert found
    assert broken == []


def test_the_runbook_links_of_alerts_resolve():
    found = re.findall(r"runbook_url: (\S+)", (CHECKOUT / "deploy/prometheus/alerts.yml").read_text())
    assert found
    assert [link for link in found if not resolves(link, CHECKOUT)] == []


def test_the_readme_links_to_every_page():
    indexed = {CHECKOUT / link.partition("#")[0] for link in links(CHECKOUT / "README.md")}
    assert [str(page.relative_to(CHECKOUT)) for page in files(".md", CHECKOUT / "docs") if page not in indexed] == []


def test_config_examples_use_only_known_top_level_keys():
    unknown = []
    for page in files(".md"):
        for language, text in FENCE.findall(page.read_text()):
            example = yaml.safe_load(text) if language == "yaml" else None
            if isinstance(example, dict) and OTHER_FORMATS.isdisjoint(example):
                unknown += [f"{page.name}: {key}" for key in example if key not in Settings.__struct_fields__]
    assert unknown == []
