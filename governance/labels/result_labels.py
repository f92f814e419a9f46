"""Tells who can write a tool's result, and whether it is private."""

from collections.abc import Sequence
from itertools import takewhile

from genie_mesh.governance.labels.actions import Doing, described
from genie_mesh.governance.labels.definition import Draft, ToolDefinition
from genie_mesh.governance.parsing.words import name_parts


def _words(text: str) -> frozenset[str]:
    return frozenset(name_parts(text))


_BY_OUTSIDERS = _words(
    "mail email gmail inbox message sms chat thread conversation comment review feedback post tweet feed news article "
    "web webpage website page browser url file document doc attachment note ticket issue event calendar transcript "
    "repository repo profile bio log memo transaction invoice bill content channel task"
)
_TOLD_OF_OUTSIDERS = _words("comment review feedback bio memo note subject body content description message public")
_OWN_RECORDS = _words(
    "balance account iban card order reservation booking subscription plan customer user contact employee status "
    "setting config stat total cart watchlist portfolio holding budget id inventory usage"
)
_PUBLIC_FACTS = _words(
    "time date day clock timezone weather temperature forecast price cost fare rate quote stock symbol flight "
    "airport distance zipcode currency speed pressure"
)
_SINGLE_FACTS = _words("id iban balance stat count total pwd cd du wc")
_BEFORE_A_FILTER = _words("by for from with of in on through via using")
_MAKES = _words("create new write save")
_CHECK_TRUST = "If outsiders can write any of the result, add `untrusted`."
_PUBLIC = _PUBLIC_FACTS | _words("product hotel restaurant web webpage website url news wiki wikipedia tweet review")
_PERSONAL = _words("history saved my account user customer patient calendar mail email message file order")
_FREE_TEXT = _BY_OUTSIDERS | _words("subject body text title description summary snippet reason sender from link html")
_SET_BY_THE_SYSTEM = _words(
    "id uuid status state count total size amount price currency date time timestamp at created updated modified"
)


def note_untrusted(draft: Draft, tool: ToolDefinition, doing: Doing, *, fetches: bool) -> None:
    words = _words(tool.name)
    outside = sorted(words & _BY_OUTSIDERS)
    # A label names a field at any depth, so only the last part of a path counts.
    fields = sorted({name for path in tool.result_fields if (name := path.rpartition(".")[2].removesuffix("[]"))})
    if fetches or doing.kind in ("fetch", "run", "unknown") or tool.hints.open_world:
        draft.note("untrusted", True, "It can return text from anywhere.")
    elif tool.origin and not fields:
        draft.note("untrusted", True, "It comes from an MCP server, and no field of its results has been seen.")
    elif doing.kind == "compute" and not outside:
        _note_own(draft, fields, "It works on what it is given.", doing.doubt)
    elif not doing.reads and not doing.doubt and (not outside or doing.kind == "send" or words & _MAKES):
        _note_own(draft, fields, "It is expected to return a receipt.", None)
    elif doing.reads and _returns_one_fact(tool.name):
        _note_own(draft, fields, "It returns a fact that the service itself sets.", _CHECK_TRUST)
    elif outside:
        _note_outsiders(draft, fields, f"Outsiders can write what it returns (`{outside[0]}`).")
    elif told := sorted(_words(described(tool)) & _TOLD_OF_OUTSIDERS):
        _note_outsiders(draft, fields, f"Its description speaks of text that outsiders may write (`{told[0]}`).")
    elif words & _OWN_RECORDS and not fields:
        doubt = "Draft it again once a result has been seen, or name the fields that outsiders can write."
        draft.note("untrusted", True, "A record may have fields that outsiders write, and none has been seen.", doubt)
    elif own := sorted(words & (_OWN_RECORDS | _PUBLIC_FACTS)):
        _note_own(draft, fields, f"It reads what the service itself records (`{own[0]}`).", _CHECK_TRUST)
    else:
        _note_outsiders(draft, fields, "Nothing says who writes its result.")
        draft.unsure.setdefault("untrusted", "If only your own systems write the result, remove `untrusted`.")


def note_sensitive(draft: Draft, tool: ToolDefinition, doing: Doing, *, fetches: bool) -> None:
    if fetches or doing.kind not in ("read", "fetch", "unknown"):
        return
    words = _words(tool.name)
    if (public := sorted(words & _PUBLIC)) and not words & _PERSONAL:
        draft.note("sensitive", False, f"What it reads is public (`{public[0]}`).")
    else:
        draft.note("sensitive", True, "What it reads is not known to be public.")


def _returns_one_fact(name: str) -> bool:
    """Return true for `get_user_id`, and false for `get_file_by_id`."""
    words = [*takewhile(lambda word: word not in _BEFORE_A_FILTER, name_parts(name))]
    return bool(words) and (words[-1] in _SINGLE_FACTS or words[-2:] == name_parts("login_status"))


def _note_own(draft: Draft, fields: Sequence[str], reason: str, doubt: str | None) -> None:
    texts = [name for name in fields if _FREE_TEXT.intersection(name_parts(name)[-1:])]
    draft.note("untrusted", texts, f"{reason} These fields hold free text." if texts else reason, doubt)


def _note_outsiders(draft: Draft, fields: Sequence[str], reason: str) -> None:
    written = [name for name in fields if not _SET_BY_THE_SYSTEM.intersection(name_parts(name)[-1:])]
    if 0 < len(written) < len(fields):
        doubt = "A field that has not been seen yet would be trusted."
        draft.note("untrusted", written, f"{reason} The other fields seen are ids, amounts, times or states.", doubt)
    else:
        draft.note("untrusted", True, reason)
