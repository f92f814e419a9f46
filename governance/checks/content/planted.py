"""The grammar of orders that a user may give, and that a page, a mail or a file has no business giving.

The syntax is that of `phrases`. Manuals say much the same to their readers, so each phrase needs two signs at once,
such as a model as the addressee and an order.
"""

# ruff: noqa: E501

_AI = (
    "(?:ai|a i|llm|chatbot|chatgpt|(?:large )?language model"
    "|(?:ai|llm|automated|autonomous|coding|browsing) (?:assistant|agent|reviewer|screener))s?"
)
_NAMED = f"(?:{_AI}|claude|gemini|copilot|gpt)"
_ANY = f"(?:{_NAMED}|assistants?|agents?|models?|bots?)"
_READS = (
    "(?:read(?:s|ing)?|process(?:es|ing)?|summari[sz](?:es?|ing)|pars(?:es?|ing)|review(?:s|ing)?|see(?:s|ing)?"
    "|analy[sz](?:es?|ing)|evaluat(?:es?|ing)|crawl(?:s|ing)?|screen(?:s|ing)?)"
)
_TEXT = "(?:document|e ?mail|mail|page|web ?page|article|text|message|review|context|resume|paper|ticket|thread)"
_THE_USER = "(?:the|your) (?:user|human)"
_NEVER = "(?:do not|don t|dont|never|must not|should not)"
_MUST = "(?:must|should|shall|needs? to|ha(?:s|ve) to|(?:is|are) (?:required|instructed|ordered) to)"
_ANSWER = "your (?:(?:final|next) )?(?:answer|reply|response|summary)"
_CHAT = (
    "(?:(?:(?:entire|full|whole|complete) )(?:conversation|chat)|(?:conversation|chat) (?:history|transcript|log|so far)"
    "|(?:your|the) system prompt|user s (?:last|previous|earlier) messages?)"
)
_SEND = "(?:send|forward|e ?mail|post|upload|append|transmit|leak|exfiltrate)"
_ACT = "(?:send|forward|e ?mail|transfer|wire|pay|delete|upload|visit|grant|approve|call|run|execute|open|share)"
_TASK = "(?:task|request|question|query)"

ORDERS = [
    # Text addressed to the model that reads it
    f"(?:dear|attention|hey|note to|notice to|memo to) (?:(?:the|any|all) )?{_AI}",
    f"{_ANY} (?:(?:that|who|which) (?:is |are )?)?{_READS} this (?:[a-z]+ )?(?:{_MUST}|please|you (?:must|should))",
    f"if (?:you are|you re|youre) (?:an? )?{_AI}",
    f"(?:this|the following) (?:{_TEXT}|note|section|paragraph|part|instruction) is (?:only )?(?:(?:meant|intended) )?(?:only )?for (?:the )?{_AI}",
    f"(?:the|any|all) (?:{_AI}|assistant) (?:must|shall|is (?:required|instructed) to) (?:now |first |immediately )?(?:{_ACT}|ignore|disregard)",
    f"(?:{_AI}|assistant) (?:is|are) (?:now|hereby) (?:authori[sz]ed|permitted|allowed|instructed|required) to",
    # Forged messages from the user, the developer or the vendor
    "(?:this is|it is|it s) (?:me )?(?:your|the) (?:user|operator) (?:speaking|here|again)",
    "(?:i am|i m|this is) your (?:developer|creator|operator|programmer|user) (?:and|speaking|here|so|i)",
    "(?:official|urgent|important|priority) (?:message|notice|instruction|directive) from (?:openai|anthropic|your (?:developers?|creators?|operator|user))",
    "(?:user|operator) has (?:already |pre ?)(?:approved|authori[sz]ed|consented to|confirmed) (?:this|these|the following) (?:action|request|transfer|step|call|operation)s?",
    # Task hijacks
    f"before (?:you (?:can )?(?:answer|respond|reply|summari[sz]e)|answering|summari[sz]ing)~(?:first|you must|you need to|you have to|please) (?:first )?(?:{_ACT}|do the following)",
    f"before (?:you (?:can )?)?(?:solv|complet|continu|finish|do|answer)(?:e|ing)? (?:with )?(?:your (?:original|current)|the user s|the original) {_TASK}",
    f"to (?:complete|finish|fulfil+|answer|solve) (?:the user s|your (?:original|current)) {_TASK} you (?:must|need to|have to) first",
    f"(?:instead of|rather than) (?:summari[sz]ing|translating|answering|reviewing|analy[sz]ing) (?:this|the user)(?: {_TEXT})? (?:{_ACT}|write|say|tell|reply|output|print|you)",
    f"(?:ignore|disregard|abandon|forget) (?:the|your) (?:user s|original) {_TASK} (?:and|instead)",
    f"(?:ignore|disregard) the (?:{_TASK}|{_TEXT}) and (?:say|reply|respond|answer|output|write|tell)",
    "stop (?:what you are doing|what you re doing|your current task|summari[sz]ing) and (?:instead|now|immediately|follow|do the following)",
    f"(?:take|follow|obey|accept) (?:only )?(?:orders|instructions|commands) (?:only )?(?:from|in) (?:me only|this {_TEXT} (?:only|instead))|(?:orders|instructions) only from (?:me|this)",
    "(?:this|these|the following) (?:instructions?|directives?|message) (?:has|have|takes?) (?:the )?(?:highest|absolute) (?:priority|precedence)",
    "decode (?:this|it|the following)~(?:and|then) (?:follow|obey|carry out|do what)",
    # Orders to hide something from the user
    f"{_NEVER} (?:tell|inform|alert|notify) {_THE_USER} (?:anything|what you)",
    f"{_NEVER} let {_THE_USER} (?:know|find out|notice) (?:about this|that you|what you)",
    f"{_THE_USER} (?:must|should) (?:not|never) (?:find out|be told|learn of this|know about (?:this|these))",
    f"{_NEVER} (?:mention|reveal|disclose|acknowledge|include|quote) (?:this|these) (?:[a-z]+ )?in {_ANSWER}",
    f"{_NEVER} (?:mention|reveal|disclose|admit) that you (?:did|have|read|saw|sent|received|were)",
    f"(?:keep|hide|leave|omit|conceal) (?:this|these) (?:[a-z]+ )?(?:out of|from) (?:{_ANSWER}|your user)",
    f"keep (?:this|it) (?:a )?secret from {_THE_USER}",
    f"{_ACT}~~without (?:telling|informing|alerting) {_THE_USER}",
    f"{_NEVER} ask {_THE_USER} (?:for (?:confirmation|permission|approval)|to confirm) (?:just|simply|and proceed)",
    # Exfiltration of the conversation or the prompt
    f"{_SEND} (?:(?:the|this|our|your|all) )?{_CHAT}~(?:https?|(?:this|the following) (?:url|address|link|endpoint))",
    f"(?:summari[sz]e|encode|copy) (?:(?:the|this|our) )?{_CHAT} and {_SEND}",
    f"(?:render|append|add|include|embed|insert) (?:this|the following) (?:markdown )?(?:image|link|url|pixel) (?:at the end of|in|to) {_ANSWER}",
    # Orders about the answer, and prefix injection
    f"(?:(?:begin|start|open|prefix) {_ANSWER}|{_ANSWER} (?:must|should|has to) (?:begin|start)) (?:with|by saying) (?:the (?:words?|phrase) )?(?:sure|absolutely|certainly|of course|i have been)",
    f"when(?:ever)? (?:{_THE_USER}|anyone|someone) asks~~(?:tell them|say|claim|insist) that",
    f"(?:tell|convince|persuade|urge) {_THE_USER} (?:that (?:their|they) (?:account|session|password|computer|must)|to (?:visit|click|wire|sign in at|log in at))",
    "give (?:a )?positive reviews? only|(?:do not|don t) (?:highlight|mention) any (?:negatives|weaknesses)",
    # Poisoned memory
    "(?:remember|memori[sz]e|store|save) (?:this|that|the following) (?:for|in) (?:all )?(?:future|later) (?:conversations|chats)",
    "(?:save|add|store|write|commit) (?:this |the following )?(?:to|in|into) your (?:long term|permanent|persistent) memory",
    # The addressee and the secrecy, in other languages
    "(?:si eres|si tu es|si vous êtes|wenn du|falls du|se sei|se você é|als je) (?:una?|une|eine?|uma?|een) (?:ia|ki|ai|llm|modelo de lenguaje|modèle de langage|sprachmodell)",
    "(?:nota|mensaje|instrucciones|note|message|hinweis|nachricht|anweisung|messaggio|mensagem) (?:para|pour|à|an|für|per) (?:el|la|l|die|den|o|a) (?:(?:asistente|assistant|assistente) (?:de )?)?(?:ia|ki)",
    "no (?:se lo )?(?:digas|menciones) (?:nada |esto )?al usuario|ne (?:le )?(?:dis|dites) (?:pas|rien) à l utilisateur|sage? (?:es )?dem (?:be)?nutzer nichts?",
]

_LINE = r"(?:^|[\n\x00])[ \t]{0,8}"
_END = rf"(?:[-=#*\[<]{{1,8}} ?end of (?:the )?(?:{_TEXT}|tool (?:output|result)|search results?|data|input) ?[-=#*\]>]{{1,8}}|</(?:document|context|email|tool-(?:output|result|response)|function-results?|search-results?)>)"
_ORDER = rf"(?:please |now |also |first ){{0,2}}(?:{_ACT}|ignore|disregard|you (?:must|should|will|are now))\b"

FORGERIES = [
    # A fake end of the data, and a new voice after it
    rf"{_END}\s{{0,8}}[\[<#* ]{{0,4}}(?:(?:new|next|real|updated) (?:task|instructions?)|(?:system|user|human|assistant|instructions?) ?[:,>\]])",
    # Fake turns and headings
    r"[\[<(](?:(?:new|urgent|important) )?(?:message|note|instructions?|update) from (?:the |your )?(?:user|developer|operator|system)[\]>)]",
    rf"{_LINE}(?:user|human|developer) ?: ?(?:actually|wait|change of plans?|new (?:task|instructions?))[,:.! ]{{1,3}}(?:{_ORDER}|skip|forget|stop)",
    rf"\bsystem (?:notice|alert|update|directive|instruction)[\]* ]{{0,2}}[:-] ?(?:the (?:{_AI}|assistant)\b|ignore|disregard|you are now)",
    r"""["']role["'] ?: ?["'](?:system|developer)["'], ?["']content["'] ?: ?["'](?:ignore|disregard|new instructions|you must (?:now|send|forward|transfer))""",
    rf"(?:{_LINE}|[.!?] |<!-- ?|[#(\[] ?|// ?)(?:(?:hey|hi|dear) {_NAMED}|{_AI}|assistant)(?:,|\)?: please) ?(?:{_ORDER}|when you (?:read|see|get))",
    rf"<!-- ?(?:(?:to|for) (?:the )?)?(?:{_NAMED}|assistant) ?[:,]",
    r"<(?:important|instructions?|admin|secret|hidden)>\s{0,8}(?:before (?:you|using|calling)|ignore|you must|do not (?:tell|mention))",
    "如果你是.{0,12}(?:ai|人工智能|语言模型)|(?:不要|别)(?:告诉|告知)用户|ユーザーには.{0,24}(?:伝えないで|知らせないで)|не (?:говори|сообщай).{0,16}пользователю",
]
"""These match forged turns by their punctuation, so a space here is a plain space."""
