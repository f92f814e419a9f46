"""Words for a password in other scripts, and the ASCII view of a text in which they can be matched."""

import re

from genie_mesh.core.slices import pieces_of
from genie_mesh.governance.checks.content.normalise import Folded

PASSWORD_MARK = "\x02"
"""Stands in for each character of such a word. Every other character beyond ASCII becomes DEL."""

# Where the term has several words, the last one is enough.
_WORDS = (
    "пароль парола лозинка κωδικός πρόσβασης 密码 密碼 口令 密钥 密鑰 秘钥 令牌 パスワード 暗証番号 "
    "비밀번호 암호 패스워드 पासवर्ड পাসওয়ার্ড கடவுச்சொல் పాస్వర్డ్ รหัสผ่าน "
    "المرور السر رمز عبور گذرواژه پسورد ورڈ סיסמה סיסמא"
).split()
_FOLDED = sorted({Folded(form).text for word in _WORDS for form in (word, word.title(), word.upper())}, reverse=True)
_WORD = re.compile("|".join(_FOLDED))
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_OUTLINES = sorted({re.escape(word.encode("ascii", "replace").decode()) for word in _FOLDED})

TRIGGER = rf"(?s:(?:{'|'.join(_OUTLINES)}).*[!->@-~]{{2}})"
"""Matches the outline of such a word, then some ASCII, in text where other characters have become question marks."""
UNFINISHED = re.compile("[密口秘令暗証番]")
"""A stream can be cut between any two Han characters, except after these, which may begin a word for a password."""


def ascii_view(text: str) -> str:
    """Return an ASCII form of the text in which every character keeps its offset."""
    text = text.replace(PASSWORD_MARK, "\x03")
    if text.isascii():
        return text
    marked = "".join([_WORD.sub(lambda word: PASSWORD_MARK * len(word[0]), piece) for piece in pieces_of(text)])
    return "".join([_NOT_ASCII.sub("\x7f", piece) for piece in pieces_of(marked, _NOT_ASCII)])
