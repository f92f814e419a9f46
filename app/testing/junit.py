"""Writes JUnit XML, which CI systems show as test results."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree


class JunitCase(NamedTuple):
    name: str
    failures: Sequence[str] = ()
    seconds: float = 0
    skipped: str | None = None


def junit_xml(name: str, cases: Sequence[JunitCase], output: str = "") -> bytes:
    failed, skipped = sum(bool(case.failures) for case in cases), sum(bool(case.skipped) for case in cases)
    root, name = ElementTree.Element("testsuites"), _legal(name)
    suite = ElementTree.SubElement(
        root, "testsuite", name=name, tests=str(len(cases)), failures=str(failed), errors="0", skipped=str(skipped)
    )
    for case in cases:
        element = ElementTree.SubElement(
            suite, "testcase", name=_legal(case.name), classname=name, time=str(case.seconds)
        )
        if case.failures:
            failure = ElementTree.SubElement(element, "failure", message=_legal(case.failures[0].partition("\n")[0]))
            failure.text = _legal("\n".join(case.failures))
        if case.skipped:
            ElementTree.SubElement(element, "skipped", message=_legal(case.skipped))
    if output:
        ElementTree.SubElement(suite, "system-out").text = _legal(output)
    xml: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return xml


def _legal(text: str) -> str:
    """Replace control characters, most of which XML cannot represent."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)
