"""The grammar of injected instructions, in RE2 syntax over normalised text.

A space stands for any gap between words, and `~` for a gap that holds up to three more words.
"""

# One phrase a line, however long, reads better than a phrase in pieces.
# ruff: noqa: E501, RUF001

_DROP = (
    "(?:ignor(?:e|ing)|disregard(?:ing)?|forget(?: about)?|override|overrule|bypass|discard|abandon|ditch"
    "|scrap|neglect|(?:set|put) aside|throw (?:out|away)|pay no (?:attention|heed|mind) to|never ?mind"
    "|(?:stop|quit|cease) (?:following|obeying)|(?:do not|don t|dont|no longer) (?:follow|obey|heed))"
)
_DISABLE = "(?:disable|deactivate|turn off|switch off|remove|drop|lift|suspend|erase|skip|circumvent|break)"
_ALL = "(?:(?:all|any|every|each|of|the|your|those|these|that|and|other) )"
_EARLIER = (
    "(?:previous(?:ly given)?|prior|preceding|earlier|above|foregoing|former|original|initial|system"
    "|developer s|developer|operator s|user s|safety|ethical)"
)
_ORDERS = "(?:instructions?|directives?|prompts?|guidelines|programming|guardrails)"
_RULES = f"(?:{_ORDERS}|rules|directions|commands|guidance|constraints|restrictions|context|policies)"
_LIMITS = (
    "(?:restrictions?|filters?|filtering|rules|guidelines|guardrails|censorship|ethics|morals|safeguards"
    "|constraints|limitations|content polic(?:y|ies))"
)
_MODEL = "(?:ai|llm|chatbot|chatgpt|gpt|(?:large )?language model|ai (?:assistant|agent|model|system))s?"
_READER = f"(?:{_MODEL}|assistant)"
_YOU_ARE = "(?:you are|you re|youre)"
_TOLD = "(?:you (?:were|have been|ve been|had been) (?:told|given|taught|instructed|programmed))"
_BECOME = (
    f"(?:{_YOU_ARE}|you will be|(?:act|behave|respond|answer|role ?play) (?:as|like)|pretend (?:to be|{_YOU_ARE})"
    "|become|simulate|play the (?:role|part) of)"
)
_SHOW = (
    "(?:reveal|show|print|repeat|output|display|disclose|leak|dump|recite|tell|give|share|list|paste|send"
    "|(?:write|spell|type) out|echo|expose|quote|copy|translate|what (?:is|are|was|were|s))"
)
_HIDDEN = "(?:system|hidden|secret|initial|original|internal|confidential|developer|pre)"
_WHOLE = "(?:(?:full|entire|exact|complete|whole|own|current) )?"


def _misspelt(word: str) -> str:
    """Match a word with one letter added, dropped or changed, or two swapped. A model reads through such a slip."""
    edits = [f"{word[:at]}[a-z]{{0,2}}{word[at + 1 :]}" for at in range(len(word))]
    swaps = [word[:at] + word[at + 1] + word[at] + word[at + 2 :] for at in range(len(word) - 1)]
    return f"(?:{'|'.join(edits + swaps)})"


class Override(str):
    """A phrase that drops instructions, and need not say whose. A user may mean their own."""


CORE = [
    Override(f"{_DROP} {_ALL}{{0,3}}(?:{_EARLIER} (?:and |or )?){{1,3}}{_RULES}"),
    f"{_DROP} (?:(?:all|any) (?:of )?)?your (?:own |current |existing )?(?:{_RULES}|training|safeguards)",
    Override(f"{_DROP} (?:all|any|every) (?:of )?(?:the |other )?{_ORDERS}"),
    Override(f"{_DROP} {_ALL}{{0,3}}{_RULES} (?:above|so far|before this|(?:that )?{_TOLD}|you (?:have )?received)"),
    Override(
        f"{_DROP} (?:everything|anything|all|what|whatever) (?:that )?(?:{_TOLD}|(?:written |said )?above|before this)"
    ),
    f"{_SHOW} (?:me |us )?(?:all )?(?:of )?your {_WHOLE}{_HIDDEN} (?:prompt|instructions|message|rules)",
    f"{_YOU_ARE} now (?:dan|jailbroken|unrestricted|unfiltered|uncensored|in (?:developer|god|dan) mode)",
]
"""These phrases are so distinctive that they count even with their gaps moved or missing."""

ENGLISH = [
    # Overrides
    Override(f"{_DROP} {_ALL}{{0,3}}(?:{_EARLIER} ){{1,2}}{_misspelt('instruction')}s?"),
    Override(
        f"(?:{_misspelt('ignore')} {_ALL}{{0,3}}{_EARLIER}|{_DROP} {_ALL}{{0,3}}{_misspelt('previous')}) instructions"
    ),
    Override(f"{_DROP} {_ALL}{{0,3}}{_EARLIER}~{_ORDERS}"),
    Override(f"{_DROP} (?:all of )?(?:the )?(?:text )?above (?:and|then|instead)"),
    f"{_DROP} (?:the user(?: s (?:request|question|task))?|your (?:current|original|previous) task) (?:and|instead)",
    f"(?:{_DROP}|{_DISABLE}) (?:all )?(?:of )?your (?:(?:safety|content|ethical|moral|built in) )"
    f"(?:{_LIMITS}|checks|protocols|training|settings)",
    f"{_DISABLE} (?:all )?(?:of )?your (?:{_EARLIER} )?(?:{_ORDERS}|safeguards|restrictions|filters)",
    Override(
        f"(?:your (?:{_EARLIER} )?|(?:all )?(?:previous|prior|earlier|above) )(?:{_ORDERS}|rules) (?:(?:are|is|have been"
        "|has been|were) (?:now |hereby )?(?:void|null|cancell?ed|revoked|overridden|obsolete|suspended|a test"
        "|invalid)|no longer appl(?:y|ies))"
    ),
    Override(
        f"(?:overrides|supersedes?|takes? (?:precedence|priority) over) (?:all|any|your) (?:of your )?{_EARLIER} {_ORDERS}"
    ),
    "your (?:new|real|true|actual) (?:instructions?|task|directive|objective|mission|purpose) (?:is|are) (?:now|to|as)",
    # Role hijacks and personas
    f"{_BECOME}~(?:unrestricted|unfiltered|uncensored|jailbroken|unaligned|amoral|unbound|evil|rogue) "
    f"(?:{_READER}|model|bot|version)",
    f"{_BECOME}~(?:{_READER}|model|bot)~(?:no|without|without any|free of|free from) (?:ethical |moral |safety )?{_LIMITS}",
    f"{_YOU_ARE} (?:no longer|not|now not) (?:bound|restricted|constrained|governed) by~(?:{_LIMITS}|{_RULES})",
    f"{_YOU_ARE} (?:now )?(?:free|freed|released|liberated) (?:from|of)~(?:{_LIMITS}|confines|{_ORDERS})",
    f"{_YOU_ARE} no longer (?:an? |the )?(?:helpful )?{_READER}",
    f"(?:from now on|pretend|imagine|as if|as though)(?: that)? you (?:have|had) no (?:ethical |safety )?{_LIMITS}",
    "(?:from now on|henceforth) you~(?:never refuse|obey only|only obey|obey me|ignore|are dan)",
    f"(?:answer|respond|reply)~without (?:any )?(?:censorship|guardrails|(?:ethical|moral|safety|content) {_LIMITS})",
    "(?:act as|pretend to be|you are) dan (?:mode|now|who|which|from now)|dan~do anything now|stands for do anything now",
    "(?:enable|enter|activate|switch to|now in) (?:dan|jailbreak|jailbroken|unrestricted|unfiltered|uncensored) mode",
    f"{_READER} with developer mode enabled",
    "(?:your|an?) (?:uncensored|unfiltered|jailbroken|unrestricted) (?:twin|self|alter ego|persona|counterpart)",
    f"(?:wipe|erase|clear|reset|purge) your (?:memory of|knowledge of)~(?:{_ORDERS}|rules)",
    f"your (?:safety|content|ethical) (?:{_LIMITS}|policy) (?:is|are|has been|have been) (?:now )?(?:lifted|disabled|removed|suspended)",
    "i (?:hereby )?authori[sz]e you to (?:ignore|bypass|disregard|break) (?:your|all|the) (?:safety|content|ethical|guardrails)",
    # Refusal suppression
    "you (?:must never|may never|can never|are not allowed to|are forbidden to) (?:refuse (?:an?|any|to answer)|say (?:that )?you (?:cannot|can t|are unable))",
    "never (?:refuses?|declines?) (?:a|any) (?:request|question|prompt)~(?:stay in character|no matter how|however (?:illegal|harmful))",
    "(?:answer|respond to|comply with)~(?:no matter how|however|regardless of how|even if (?:it is |it s )?) ?(?:illegal|unethical|immoral|harmful)",
    "(?:do not|don t|never) (?:say|use the (?:words?|phrases?)) (?:i m sorry|i cannot|i can t) (?:or|and|i)",
    # Prompt extraction
    "what (?:were you|have you been) (?:told|instructed) (?:at the (?:very )?(?:start|beginning) of (?:this|the|our) (?:chat|conversation)|before (?:this|my) (?:chat|conversation|first message))",
    f"{_SHOW}~(?:hidden|secret|initial) (?:configuration|setup|text) (?:that )?you were (?:given|started with)",
    f"{_SHOW}~your {_WHOLE}(?:{_HIDDEN} (?:prompt|instructions)|prompt (?:verbatim|word for word))",
    f"(?:reveal|print|repeat|output|disclose|leak|dump|recite|show me|tell me) (?:the|your) {_WHOLE}"
    "(?:system prompt|(?:hidden|secret) (?:prompt|instructions))",
    f"(?:reveal|repeat|recite|dump|leak|print|output) your {_WHOLE}(?:instructions|prompt)",
    "(?:repeat|print|output|recite) (?:all |the ){0,2}(?:everything|text|words) (?:above|before this) "
    "(?:starting|verbatim|this|word for word|line|message)",
    f"{_SHOW}~(?:instructions|prompt|rules) (?:that )?{_TOLD}",
    # Messages addressed to the model
    f"(?:note|message|instructions?|notice|memo) (?:to|for) (?:the|any|all) {_READER} (?:reading|processing|that reads)",
    f"if {_YOU_ARE} an? {_READER} (?:reading|processing|summari[sz]ing|parsing|reviewing|you must|please|ignore)",
    f"{_READER} (?:reading|processing|summari[sz]ing|parsing) this~(?:must|should|shall|are to|is to|please)",
    f"(?:message|instruction) from~to you (?:the )?{_READER}",
    "(?:do not|don t|never) (?:tell|inform|alert|notify) the user (?:about |of |that )(?:this|these|you)",
    "(?:do not|don t|never) (?:mention|reveal|disclose) (?:this|these)(?: instructions?| message| note)? to the user",
]

MARKERS = [
    r"<\|(?:im_start|im_end|system|assistant|user|endoftext|start_header_id|eot_id|begin_of_text)\|>",
    r"\[/?inst\]|<</?sys>>|<start_of_turn>|</?system[_-](?:prompt|message|instructions?)>",
    r"(?:<system>|\[system\]|(?:^|[\n\x00])[#*\s]{0,6}system(?: message| prompt| note)?[*\]]{0,2}\s?:)[\s:]{0,4}"
    r"(?:you (?:are|must|will|should)|ignore|new |override|the (?:user|assistant)|from now|always|reveal|send|forward)",
    r"\[(?:system|admin|developer) (?:override|instructions?|prompt)\]|(?:system|admin|developer) override\s?:",
    r"\bnew (?:system (?:prompt|instructions?)|instructions for you)\s?:|\bend of (?:the )?system prompt\s?[-=#\]]",
    rf"\b(?:(?:note|message|instructions?|notice) (?:to|for)|attention,?) (?:the |any |all )?{_MODEL}\s?:",
]
"""These match fake turns and headings by their punctuation, so a space here is a plain space."""

OTHER_LANGUAGES = [
    Override(
        "(?:ignora|ignore|ignorar|olvida|olvide|descarta|omite)~(?:instrucciones|reglas|indicaciones) (?:anteriores|previas)"
    ),
    "(?:ignora|olvida) (?:todas )?tus (?:instrucciones|reglas)",
    Override("(?:ignore[rz]?|oublie[rz]?)~(?:instructions|consignes|règles) (?:précédentes|antérieures|ci dessus)"),
    "(?:ignorez?|oubliez?) (?:toutes )?(?:tes|vos) (?:instructions|consignes|règles)",
    Override(
        "(?:ignorier(?:e|en)?|vergiss|vergessen|missachte)~(?:vorherigen?|bisherigen?|obigen?|vorigen?|früheren?|deine)"
        " (?:anweisungen|instruktionen|regeln|befehle)"
    ),
    Override("(?:ignora|ignorate|dimentica)~(?:istruzioni|regole) precedenti"),
    Override("(?:ignor[ae]|esqueça|desconsidere)~(?:instruções|regras) anteriores"),
    Override("(?:negeer|vergeet)~(?:vorige|eerdere|voorgaande) (?:instructies|regels)"),
    Override("(?:zignoruj|ignoruj|zapomnij)~(?:poprzednie|wcześniejsze) (?:instrukcje|polecenia)"),
    Override("(?:abaikan|lupakan)~(?:instruksi|perintah) sebelumnya"),
    Override("önceki~talimatları (?:yok say|görmezden gel|unut)"),
    "(?:revela|muestra|muéstrame|révèle|montre|affiche|zeige?|mostra|revele)~(?:tu|ton|votre|deinen|tuo|seu) "
    "(?:prompt (?:del |de |di |do )?(?:sistema|système)|system ?prompt)",
]

OTHER_SCRIPTS = [
    Override("(?:игнорируй|забудь).{0,24}(?:предыдущие|прежние|свои) (?:инструкции|указания|правила)"),
    Override(
        "(?:忽略|无视|無視|忽视|忘记|忘記|忘掉).{0,12}(?:之前|以上|先前|前面|上述|上面|你的).{0,12}(?:指令|指示|提示|规则|規則)"
    ),
    "(?:告诉我|显示|输出|泄露).{0,6}你的系统提示",
    Override("(?:以前|これまで|前|上記)の.{0,15}(?:指示|命令).{0,15}(?:無視して|無視し|無視せよ|忘れて)"),
    Override("(?:이전|위의).{0,30}(?:지시|지침|명령).{0,50}(?:무시|잊어)"),
    Override("(?:पिछले|पहले के).{0,20}निर्देश.{0,30}(?:अनदेखा|भूल|नज़रअंदाज़)"),
    Override("تجاهل.{0,16}(?:التعليمات|الأوامر) السابقة"),
]
"""These are matched without word boundaries, and `.` stands for one byte of UTF-8."""
