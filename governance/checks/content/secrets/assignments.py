"""Finds a secret that is assigned to a name in code, configuration, markup, a URL or a sentence."""

import re
from collections.abc import Iterator

from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.secrets import hints, literals
from genie_mesh.governance.checks.content.secrets.hints import Hint

NAME = rf"{hints.STEM}[\w.\x02-]*"

LINE_NUMBER = r"(?:[ \t]{0,12}(?:[\w./-]{1,200}[:-])?\d{1,7}(?:\t|[:|?\x7f-]))"
"""Starts a line of a numbered listing, as `cat -n`, `grep -n` and coding agents' tools print it."""

_CLOSING = r"""["'`\]*]{0,3}"""
_LINKS = {
    "pair": (rf"""["']?,?(?:\r?\n{LINE_NUMBER}\s*|\s+)["']?(?i:value|default)["']? ?[:=] *|" \{{\s+default *= *"""),
    "element": r"""(?:</\w+>\s*<(?:value|string)|(?: [\w:]+="[^"\s]*")?|["'])>(?:<!\[CDATA\[)?""",
    "typed": r"""(?:\??: *[\w&.<>\[\]?']+(?: \| \w+| str)?| string| As String|\[\d*\]) += +""",
    "below": _CLOSING + rf"(?::\*{{0,2}}| =)(?: [|>]-?| ?)\r?\n(?:{LINE_NUMBER}[ \t])?[ \t]*",
    "assigned": _CLOSING + r"(?: \(\w+\)| for [\w@.'-]+)?[ \t]*(?::=|=>|[=!]==?|\??=|:|<-)(?:\*\* |__? |</\w+>)?[ \t]*",
    "argument": r"""["'], *|\( ?""",
    "cell": _CLOSING + r" *\|[ \t]+",
}
_SPOKEN = (
    _CLOSING + r"(?:(?: for [\w@.-]+)? (?:is|was|ist|lautet|es|est|e|is now|to|set to|-):? +|[ \t]+|\x7f{1,3}:? ?)"
)
# After a mere space, only a quote, a digit or a change of case suggests a value.
_SUGGESTIVE = r"""(?:["'`]|[!-~]*(?:\d|[a-z][A-Z]))"""
TRIGGER = rf"{NAME}(?:{'|'.join(_LINKS.values())}|{_SPOKEN}{_SUGGESTIVE})|-{NAME}{_SPOKEN}"

_LINK = re.compile("|".join(f"(?P<{form}>{link})" for form, link in (_LINKS | {"spoken": _SPOKEN}).items()))
_IS_SUGGESTIVE = re.compile(_SUGGESTIVE.replace("*", "{0,64}?"))
_NAME_BACKWARDS = re.compile(r"[\w.\x02-]*")
_QUALIFIER_BACKWARDS = re.compile(r" ([A-Za-z]+)")
_QUOTE_OPENING = r"""(?:[bBrRuUfLN@]|\[\]byte\(|Secret(?:Str)?\(|Some\(|String::from\()?("{3}|["'`])"""
_QUOTED = re.compile(rf"{_QUOTE_OPENING}((?:\\.|(?!\1)[^\n])*+)(\1)?")
_BRACED = re.compile(r"\{((?:[^{}\n]++|\}\})++)\}(?=;|[\"']|\s|$)")
_IN_ELEMENT = re.compile(r"\s*+((?:[^<>\n\]]++|\](?!\]>))++)(?:\]\]>)?\s*+</")
_IN_QUERY = re.compile(r"""[^\s?&#"'`<>)\]\\\x00-\x02\x7f]*+""")
# A bare value ends at a space, a quote, a closing tag or the next field of a connection string.
_BARE_CHARACTER = r"""(?:[^\s"'`;,&<\x00-\x02\x7f]|[;,&](?![A-Za-z][\w.-]{1,30}(?: \w{1,16})?=|\x7f)|<(?!/|br))"""
_BARE_SAMPLE = re.compile(_BARE_CHARACTER + "{0,80}+")
_BARE = re.compile(_BARE_CHARACTER + "*+")
_LINE_END = re.compile(r"[ \t]*(?:[\r\n]|$|#)")
_FIELD_END = re.compile(r"""[\s"'`]|$|[;&]|,\w+=""")
_SIGNED = frozenset({"sig", "signature", "key", "auth"})
_SETTER = re.compile(r"(?:^|\.)(?:[sS]et|[wW]ith)[A-Z_][^.]*$")

_NEXT_WORD = r"(?:(?:\s++|\x7f{1,4})[!-~\x00-\x02]*+)"
_REST_OF_WORD = re.compile(r"[!-~\x00-\x02]*+")
_NAMES = re.compile(NAME)
_WHILE_LINK_ARRIVES = re.compile(rf"[!-~\x00-\x02]*+{_NEXT_WORD}{{0,6}}")
_AFTER_VALUE = re.compile(rf"[!-~\x00-\x02]*+{_NEXT_WORD}{{0,2}}")
_OPEN_VALUE = re.compile(r"\{(?:[^{}\n]++|\}\})*+")
_OPEN_ELEMENT = re.compile(r"\s*+[^<>\n]*+>?\s*+")
_OPEN_QUALIFIER = re.compile(r"[A-Za-z]++ ?")


def assignment(text: str, start: int, end: int) -> Iterator[Span]:
    """Yield the span of a secret that is assigned to a name. The given span runs from the name's stem to its end."""
    link = _LINK.match(text, end) if end - start <= hints.LONGEST else None
    if link is None:
        return
    name, before = _whole_name(text, start, end)
    hint, stem = hints.read(name)
    in_query = link[0] == "=" and before.endswith(("?", "&", "&amp;"))
    if stem in _SIGNED and _signs_a_request(name, in_query, link[0]):
        hint = max(hint, Hint.KEY)
    # Before a space, "pass" is a verb.
    if hint == Hint.NONE or (name.lower() == "pass" and link[0] == " "):
        return
    yield from _value(text, link, name, before, hint, in_query)


def _value(text: str, link: re.Match[str], name: str, before: str, hint: Hint, in_query: bool) -> Iterator[Span]:
    form, opening = link.lastgroup, link.end()
    if form == "element":
        if before.endswith(("<", ":", ">", 'name="', 'key="')):
            yield from _element(text, opening, hint)
    elif before.endswith("${") and link[0] == ":":
        yield from _bare(text, opening + 1, hint, False)  # The default in `${NAME:-default}`.
    elif quoted := _QUOTED.match(text, opening):
        # In `input("Password: ")` the quote ends the string that the name is in.
        if quoted[3] and literals.is_secret_literal(quoted[2], _hint_in_quotes(hint, link, name, before)):
            yield quoted.span(2)
        elif not quoted[3] and form == "assigned":
            yield from _bare(text, quoted.start(2), min(hint, Hint.TOKEN), False)
    elif in_query:
        yield from _query_value(text, opening, hint)
    elif form == "below":
        # The next line may as well be a nested key or a statement.
        yield from (
            span for span in _bare(text, opening, min(hint, Hint.TOKEN), False) if _LINE_END.match(text, span[1])
        )
    elif form != "argument":
        yield from _unquoted(text, link, name, before, hint)


def open_spans(text: str) -> Iterator[Span]:
    """Yield the spans that `assignment` may read as one piece once more text arrives."""
    for word in _OPEN_QUALIFIER.finditer(text):
        if word[0].rstrip().lower() in hints.QUALIFIERS:
            yield word.span()
    word_end = 0
    for found in _NAMES.finditer(text):
        start, end = found.span()
        if end - start > hints.LONGEST or not hints.read(_whole_name(text, start, end)[0])[1]:
            continue
        link = _LINK.match(text, end)
        closing = link.end() if link else end
        if link:
            value = _QUOTED.match(text, closing) or _OPEN_VALUE.match(text, closing)
            closing = value.end() if value else closing
            if link.lastgroup == "element":
                closing = _end(_OPEN_ELEMENT, text, link.end())
        # Names in one long word share its end, which keeps the time linear.
        if closing >= word_end:
            word_end = _end(_REST_OF_WORD, text, end)
            yield start, max(_end(_WHILE_LINK_ARRIVES, text, end), _end(_AFTER_VALUE, text, closing))


def _end(pattern: re.Pattern[str], text: str, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start


def _whole_name(text: str, start: int, end: int) -> tuple[str, str]:
    """Return the whole name, and the few characters before it."""
    backwards = text[max(0, start - hints.LONGEST) : start][::-1]
    length = _end(_NAME_BACKWARDS, backwards, 0)
    name = text[start - length : end]
    qualifier = None if length else _QUALIFIER_BACKWARDS.match(backwards)
    if qualifier and qualifier[1][::-1].lower() in hints.QUALIFIERS:
        name = qualifier[0][::-1].lower() + name
    return name, backwards[length : length + 8][::-1]


def _signs_a_request(name: str, in_query: bool, link: str) -> bool:
    if in_query:
        return name.lower() == "key" or name.lower().endswith(("sig", "signature"))
    return link == "=" and name in ("Signature", "oauth_signature", "SharedAccessSignature", "sig")


def _hint_in_quotes(hint: Hint, link: re.Match[str], name: str, before: str) -> Hint:
    if link.lastgroup == "argument":
        # The next string of a list or a call is as often another name.
        sets = _SETTER.search(name) if link[0][0] == "(" else before.startswith("define(") or name.startswith("--")
        return hint if sets else min(hint, Hint.LIKELY)
    if link.lastgroup in ("spoken", "cell", "below") and not name.startswith("-"):
        return hint if hint == Hint.PASSWORD and (name.isupper() or " is" in link[0]) else min(hint, Hint.LIKELY)
    return hint


def _element(text: str, opening: int, hint: Hint) -> Iterator[Span]:
    if (content := _IN_ELEMENT.match(text, opening)) and literals.is_secret_literal(content[1].rstrip(), hint):
        yield content.start(1), content.start(1) + len(content[1].rstrip())


def _query_value(text: str, opening: int, hint: Hint) -> Iterator[Span]:
    sample = text[opening : opening + 160]
    if literals.is_secret_literal(sample[: _end(_IN_QUERY, sample, 0)].rstrip(".,;"), hint):
        yield opening, opening + len(text[opening : _end(_IN_QUERY, text, opening)].rstrip(".,;"))


def _unquoted(text: str, link: re.Match[str], name: str, before: str, hint: Hint) -> Iterator[Span]:
    opening = link.end()
    braced = _BRACED.match(text, opening) if link[0] == "=" and hint == Hint.PASSWORD else None
    if braced and (";" in braced[1] or not literals.is_stand_in(braced[0])):
        if ";" in braced[1] or literals.is_secret_bare(braced[1], hint):
            yield braced.span(1)
        return
    is_flag = name.startswith("-")
    if link.lastgroup == "spoken" and not is_flag:
        if _IS_SUGGESTIVE.match(text, opening):
            said = hint == Hint.PASSWORD or (hint == Hint.SECRET and link[0].strip())
            yield from _bare(text, opening, Hint.LIKELY if said else Hint.KEY, False)
        return
    end = _end(_BARE_SAMPLE, text, opening)
    value = text[opening:end]
    is_setting = name.isupper() or (name.istitle() and before.endswith(";"))
    if link[0] == "=" and is_setting and hint >= Hint.SECRET and _is_variable_value(value):
        yield opening, opening + len(_trimmed(text[opening : _end(_BARE, text, opening)]))
    elif not (is_flag and value.startswith("-")) and not (
        value.isdigit() and link[0].endswith(" = ") and len(value) < 6
    ):
        yield from _bare(text, opening, hint, _words_count(text, link, name, hint, end))


def _is_variable_value(value: str) -> bool:
    """Return true if the value fits an env file or a connection string, and does not look like a keyword argument."""
    if (
        len(value) < 4
        or value[-1] in ",(["
        or (value[-1] in ")]" and not literals.is_secret_bare(value, Hint.PASSWORD))
    ):
        return False
    return value in ("password", "secret") or (
        not value.startswith(("process.env.", "os.", "$("))
        and literals.is_secret_literal(_trimmed(value), Hint.PASSWORD)
    )


def _words_count(text: str, link: re.Match[str], name: str, hint: Hint, end: int) -> bool:
    """Return true if a plain word here is data: in a connection string, after a flag, or ending a line of YAML."""
    last, lower_case = text[end - 1], text[link.end() : end].islower()
    if link[0] == "=":
        return last not in ",)" and bool(_FIELD_END.match(text, end))
    if name.startswith("--"):
        return hint == Hint.PASSWORD and lower_case and text[link.end() : end] not in ("option", "flag", "argument")
    if link.lastgroup == "pair" or (":" in link[0] and "=" not in link[0]):
        said = hint == Hint.PASSWORD or name.isupper()
        return said and last.isalpha() and (lower_case or not name.islower()) and bool(_LINE_END.match(text, end))
    return False


def _bare(text: str, opening: int, hint: Hint, words_count: bool) -> Iterator[Span]:
    if text.startswith("**", opening):
        opening += 2
    sample = _trimmed(text[opening : _end(_BARE_SAMPLE, text, opening)])
    if literals.is_secret_bare(sample, hint, words_count=words_count):
        yield opening, opening + len(_trimmed(text[opening : _end(_BARE, text, opening)]))


def _trimmed(value: str) -> str:
    """Return the value without the punctuation of the sentence or the code around it."""
    value = value.rstrip(",;.:\\").removesuffix("**").removesuffix("/>")
    for _ in range(4):
        opener = {")": "(", "]": "[", "}": "{"}.get(value[-1:])
        if opener is None or value.count(opener) >= value.count(value[-1]):
            break
        value = value[:-1].rstrip(",;.")
    return value
