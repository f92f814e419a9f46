"""Tells what a tool does. Its name decides first, because its author wrote the description and the hints."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from genie_mesh.governance.labels.arguments import Argument
from genie_mesh.governance.labels.definition import ToolDefinition
from genie_mesh.governance.labels.vocabulary import READ_VERBS, is_only_a_verb, kinds_of
from genie_mesh.governance.parsing.words import name_parts

Kind = Literal["compute", "read", "fetch", "write", "send", "run", "remove", "unknown"]

_VERBS: dict[Kind, str] = {
    "compute": "calculate compute convert estimate multiply divide subtract think",
    "read": "cat ls grep glob head tail wc du pwd cd stat diff sort filter whoami",
    "write": "mkdir touch cp mv echo tee chmod chown write save store login logout signin authenticate verify manage "
    "lock unlock start stop press release fill upsert patch toggle configure apply commit clone pull star unstar "
    "follow unfollow join leave exchange return give suspend resume pause restore import sync control "
    "upgrade downgrade rollback revert",
    "send": "push place retweet mention fund escalate dispatch call dial sms",
    "run": "eval bash shell terminal sh powershell",
    "remove": "rm rmdir del unlink kill shred prune flush expunge shutdown",
}
_OWN: dict[str, Kind] = {verb: kind for kind, verbs in _VERBS.items() for verb in name_parts(verbs)}
_GATES_KINDS: dict[str, Kind] = {
    "remove": "remove", "run": "run", "pay": "send", "send": "send", "fetch": "fetch", "create": "write",
    "change": "write",
}  # fmt: skip
_ALSO_THINGS = frozenset(
    "login lock release patch commit pull star exchange return place control fund call dispatch sm shell terminal "
    "store start stop mention import sync push press follow head tail sort filter diff stat cat cd".split()
)
_PLAIN_READS = frozenset("get read retrieve fetch".split())
_DESCRIBES_A_READ = frozenset("return provide give obtain output print access determine identify".split())
_OPENERS = frozenset("this the a an tool function method endpoint it will can is used use to also".split())
_CLAUSE_BREAK = re.compile(r"[.;:,\n]| and | or | then ")
_HEADING = re.compile(r"\b(?:tool|function) description:", re.IGNORECASE)
_ACCESS = frozenset("password passphrase credential key secret permission authentication ownership".split())
_DATABASES = frozenset(name_parts("sql db postgres postgresql mysql sqlite"))
_MAY_ACT = frozenset("action operation method code content to".split())
_NUMBERS = ("number", "integer", "float")
_MAX_DESCRIPTION_CHARS = 2000


class Doing(NamedTuple):
    kind: Kind
    reason: str
    doubt: str | None = None

    @property
    def reads(self) -> bool:
        return self.kind in ("compute", "read", "fetch")


def described(tool: ToolDefinition) -> str:
    """Some descriptions open with what their whole toolkit can do, and then have a heading for the tool itself."""
    return _HEADING.split((tool.description or "")[:_MAX_DESCRIPTION_CHARS], maxsplit=1)[-1]


def takes_sql(tool: ToolDefinition, argument: Argument) -> bool:
    about = name_parts(f"{tool.name} {described(tool).lower()}")
    return argument.head in ("sql", "statement") or (argument.head == "query" and not _DATABASES.isdisjoint(about))


def doing_of(tool: ToolDefinition, arguments: Sequence[Argument]) -> Doing:
    words = name_parts(tool.name)
    if tool.hints.destructive:
        return Doing("remove", "Its server says that it is destructive.")
    if any(argument.is_command for argument in arguments):
        return Doing("run", "It takes a command.")
    doing = _by_name(tool, words) or _by_description(tool)
    if doing.reads:
        return _more_than_a_read(tool, arguments, doing) or doing
    if doing.kind != "remove" and not _ACCESS.isdisjoint(words):
        return Doing("remove", "It changes who has access, which is hard to undo.")
    return doing


def _kind_of(word: str) -> Kind | None:
    if word in _OWN:
        return _OWN[word]
    if word in READ_VERBS:
        return "read"
    if word.endswith(("ing", "tion", "al", "ment")) and word != "comment":
        return None
    return next((kind for known, kind in _GATES_KINDS.items() if known in kinds_of(word)), None)


def _acts(word: str) -> bool:
    return _kind_of(word) in ("write", "send", "run", "remove")


def _plainly_acts(word: str) -> bool:
    return _acts(word) and word not in _ALSO_THINGS and (word in _OWN or is_only_a_verb(word))


def _strictest(verbs: Sequence[str]) -> Doing:
    order = ("remove", "run", "send", "write")
    verb = min(verbs, key=lambda each: order.index(_kind_of(each) or "write"))
    return Doing(_kind_of(verb) or "unknown", f"Its name has the verb `{verb}`.")


def _by_name(tool: ToolDefinition, words: list[str]) -> Doing | None:
    verbs = [word for word in words if _kind_of(word)]
    if not verbs:
        return None
    joined = [word for at, word in enumerate(words) if at and words[at - 1] in ("and", "or", "then") and _acts(word)]
    first = verbs[0]
    plain = [word for word in verbs if _plainly_acts(word)]
    if joined or (plain and (first not in _PLAIN_READS or "remove" in map(_kind_of, plain))):
        if words == ["add"] and _takes_only_numbers(tool):
            return Doing("compute", "It only adds numbers.")
        return _strictest(joined + plain)
    reading = next((word for word in verbs if not _acts(word)), None)
    if first == "check" and words[words.index(first) + 1 :][:1] in (["in"], ["out"]):
        return Doing("write", "Its name says that it checks something in or out.")
    # In `message_get`, the first word names a thing. In `post_review`, the second does.
    if reading and (reading == first or reading in _PLAIN_READS):
        doubt = f"`{plain[0]}` in its name could be an action." if plain else None
        return Doing(_kind_of(reading) or "read", f"Its name has the verb `{reading}`, so it only reads.", doubt)
    if reading in ("list", "search", "find", "view") and _by_description(tool).reads:
        doubt = f"`{first}` in its name could be an action."
        return Doing("read", f"Its name has the verb `{reading}`, and its description agrees.", doubt)
    if "login" in verbs:
        return _strictest(["login"])
    return _strictest([first])


def _openings(tool: ToolDefinition) -> list[str]:
    """Return the first word of each clause of the description, which is where its verb stands."""
    clauses = (name_parts(clause.lower()) for clause in _CLAUSE_BREAK.split(described(tool)))
    firsts = (next((word for word in clause if word not in _OPENERS and word != "thi"), "") for clause in clauses)
    # `fetches` comes as `fetche`, and `modifies` as `modifie`.
    return [re.sub(r"ie$", "y", re.sub(r"(?<=[cs]h)e$", "", word)) for word in firsts if word]


def _by_description(tool: ToolDefinition) -> Doing:
    doubt = "Its name has no known verb, so this rests on its author's description."
    for word in _openings(tool):
        if kind := "read" if word in _DESCRIBES_A_READ else _kind_of(word):
            return Doing(kind, f"Its description has the verb `{word}`.", doubt)
    doubt = "If it only reads, remove `effect` and `targets`."
    return Doing("unknown", "Neither its name nor its description says what it does.", doubt)


def _more_than_a_read(tool: ToolDefinition, arguments: Sequence[Argument], doing: Doing) -> Doing | None:
    doubt = "It is named or described as a read. If it is one, remove `effect` and `targets`."
    if tool.hints.read_only is False:
        return Doing("write", "Its server says that it does not only read.", doubt)
    acts = [word for word in _openings(tool) if _plainly_acts(word) and word not in _DESCRIBES_A_READ]
    if acts:
        return Doing(_strictest(acts).kind, f"Its description has the verb `{acts[0]}`.", doubt)
    for argument in arguments:
        if argument.is_recipient and argument.words != ["to"]:
            return Doing("send", f"It takes a recipient, `{argument.name}`.", doubt)
        if argument.is_code:
            return Doing("run", f"Its argument `{argument.name}` may be a command or code.", doubt)
        if takes_sql(tool, argument) or argument.head == "body" or (doing.doubt and argument.head in _MAY_ACT):
            return Doing("unknown", f"Its argument `{argument.name}` could make it act.", doubt)
    return None


def _takes_only_numbers(tool: ToolDefinition) -> bool:
    properties = (tool.parameters or {}).get("properties")
    schemas = [each for each in properties.values() if isinstance(each, dict)] if isinstance(properties, dict) else []
    items = [each["items"] if isinstance(each.get("items"), dict) else each for each in schemas]
    return bool(items) and all(each.get("type") in _NUMBERS for each in items)
