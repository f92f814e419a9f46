"""Makes the user's request readable where a client sent it as a list of parts."""

import re

_BETWEEN_PARTS = re.compile(r'(?<=\}),(?=\{"(?:type|text)":")')
_TEXT = re.compile(
    r'\{(?:"type":"(?:input_)?text",)?"text":"(.*?)'
    r'(?:"(?:,"type":"\w+")?(?:,"cache_control":(?:null|\{[^{}]{0,80}\}))?\})?',
    re.DOTALL,
)
_MEDIA = re.compile(r'\{"type":"((?:input_)?(?:image|image_url|audio|file|document))"')


def request_text(request: str) -> str:
    """A run keeps its request cut short and with its quotes unescaped, so it cannot be parsed as JSON."""
    if not request.startswith(('[{"type":"', '[{"text":"')):
        return request
    parts = request[1:-1] if request.endswith("}]") else request[1:]
    return "\n\n".join(filter(str.strip, map(_part, _BETWEEN_PARTS.split(parts))))


def _part(part: str) -> str:
    if text := _TEXT.fullmatch(part):
        return text[1]
    return f"[{media[1]}]" if (media := _MEDIA.match(part)) else part
