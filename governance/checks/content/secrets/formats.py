"""Finds private keys, and the API keys that a service marks with its own prefix."""

import re
from collections.abc import Iterator

from genie_mesh.governance.checks.content.patterns import Span
from genie_mesh.governance.checks.content.secrets.randomness import is_random

# The prefixes, by the characters that follow them. Lengths are lower bounds, because services lengthen their keys.
_PREFIXES = {
    r"[A-Za-z0-9]{28,}": (
        r"hf_ api_org_ gsk_ npm_ r8_ xai- pplx- csk- fw_ ntn_ secret_ lin_api_ lin_oauth_ shp(?:at|ca|pa|ss)_ "
        r"do[opr]_v1_ dp\.(?:pt|ct|sa|st\.\w{1,16})\. sntry[ua]_ sbp_ pul- pnu_ rubygems_ rdme_ sq[uap]_ nfp_ napi_ "
        r"shippo_(?:live|test)_ AKCp cmVmd EZ[AT]K p8e- CLOJARS_ AGE-SECRET-KEY-1 bkua_ rpa_ vc[pika]_ sk_ wandb_v1_"
    ),
    r"[\w-]{20,}": (
        r"sk- gh[pousr]_ github_pat_ gl(?:pat|ptt|rt|dt|cbt|ft|oas|soat|imt|agent)- glsa_ GOCSPX- ya29\.(?:c\.)? "
        r"hv[sbr]\. pypi-Ag sb_secret_ pscale_(?:tkn|pw|oauth)_ PMAK- NR(?:AK|II)- xkeysib- sq0(?:atp|csp)- "
        r"tskey- lsv2_(?:pt|sk)_ pcsk_ tvly- nvapi- figd_ tfp_ fo1_ sgp_ HRKU- CCIPAT_ sha256~ pat-(?:na|eu)\d- jina_ "
        r"dckr_[po]at_ duffel_(?:test|live)_ access-(?:sandbox|development|production)- phx_ tgp_v1_ 1//0 "
        r"sl\.(?:u\.)?[AB]"
    ),
    r"[\w+/=-]{40,}": r"ATATT3 ATCTT3 ABSK bedrock-api-key- sntrys_ ops_eyJ glc_ fm[12][ar]?_",
    r"\w{16,}": r"[sr]k_(?:live|test|prod)_ whsec_",
    r"[\w-]{10,}": r"(?:xoxe\.)?xox[abeoprs]- xapp-",
    r"[0-9a-f]{32,}(?:-\d)?": r"dapi dose SK key- fc-",
}
_OTHERS = (
    r"(?:AKIA|ASIA|ABIA|ACCA)[A-Z0-9]{16,}",
    r"gmk_[A-Za-z0-9]{43}",
    r"AIza[\w-]{30,}",
    r"LTAI[A-Za-z0-9]{16,}",
    r"EAA[A-Za-z0-9]{60,}",
    r"SG\.[\w-]{16,}\.[\w-]{16,}",
    r"pat[A-Za-z0-9]{14}\.[0-9a-f]{32,}",
    r"dt0c01\.\w+\.\w{32,}",
    r"re_[A-Za-z0-9]{8}_[A-Za-z0-9]{20,}",
)
_START = r"(?:\b|_|%3[AD]|%2[02])"
_PREFIXED = [f"(?:{'|'.join(prefixes.split())}){rest}" for rest, prefixes in _PREFIXES.items()]
KEYS = [
    rf"{_START}(?:{'|'.join([*_PREFIXED, *_OTHERS])})",
    rf"{_START}(?:sk\.)?eyJ[\w-]{{8,}}\.[\w-]{{2,}}\.[\w-]*(?:\.[\w-]{{8,}}\.[\w-]{{8,}})?",
    # Discord, Mailchimp, Terraform Cloud and Microsoft Entra put their mark inside the key.
    r"\b(?:[MNO][A-Za-z0-9]{23,27}\.[\w-]{6}\.[\w-]{27,}|[0-9a-f]{32}-us\d\d?|\w{14}\.atlasv1\.[\w=-]{40,})",
    r"[\w~.]{3}\dQ~[\w~.-]{30,}",
]
IN_PATH = (
    r"\d{6}:A[\w-]{32,}|hooks\.slack\.com/(?:services|workflows|triggers)/[\w/]{20,}"
    r"|discord(?:app)?\.com/api/webhooks/\d+/[\w-]{30,}|/IncomingWebhook/[\w/-]{32,}"
)
"""Matches Telegram's bot tokens, and webhook addresses whose path is the secret."""

_KEY_OPENING = r"-----BEGIN [A-Z0-9 ]{0,24}PRIVATE KEY(?: BLOCK)?-----"
# A key that was cut short has no closing line, and is a secret all the same.
PRIVATE_KEY = _KEY_OPENING + r"(?:[\w\s+/=:,.]|-[\w])*(?:-----END [A-Z0-9 ]{0,24}PRIVATE KEY(?: BLOCK)?-----)?"
OPEN = [r"-----(?=((?:BEGIN|END)(?s:.{0,48})))", PRIVATE_KEY]

_BEFORE_KEY = re.compile(r"_(?!..\dQ~)|%..|")
_BEFORE_PATH_SECRET = re.compile(r"\d+:|hooks[^/]*/\w+/|discord\D*\d+/|/\w+/")
_AWS_ID = re.compile(r"A[KSBC][IC]A[A-Z0-9]*")
_MASK = re.compile(r"[xX]{8}")
_WORDS = re.compile(r"[a-z]+\d{0,4}(?:[_.-][a-z]{1,15}\d{0,4}|[_.-]\d{1,8}){3,}")
_KEY_DATA = re.compile(r"-----\s*[\w+/]{4}")


def key(text: str, start: int, end: int) -> Iterator[Span]:
    before = _BEFORE_KEY.match(text, start)
    start = before.end() if before else start
    value = text[start:end]
    if _AWS_ID.fullmatch(value):
        if len(value) == 20 and not _MASK.search(value):
            yield start, end
    elif is_random(value) and not (_MASK.search(value) or _WORDS.fullmatch(value[:200])):
        yield start, end


def in_path(text: str, start: int, end: int) -> Iterator[Span]:
    if (before := _BEFORE_PATH_SECRET.match(text, start)) and not _MASK.search(text, start, end):
        yield before.end(), end


def private_key(text: str, start: int, end: int) -> Iterator[Span]:
    # Code that reads keys holds the opening line by itself.
    if _KEY_DATA.search(text, start + 5, end):
        yield start, start + len(text[start:end].rstrip())
