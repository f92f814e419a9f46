"""The keyed hashes by which a conversation is recognised when its client sends it again."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

from genie_mesh.core.json_value import canonical
from genie_mesh.governance.model.conversation import Turn

LIKELY_KEYS = 12
"""A known conversation has usually gained only a few turns, so this many keys are tried first."""
_LIKELY_TURNS = LIKELY_KEYS - 2
"""The last reply has two more keys."""
_LOOK_BACK_TURNS = 200
_ANY_PROMPT = b"any system turn"
"""It is not JSON, so no turn has this identity."""


class ConversationKeys:
    """The keys of a conversation and of its continuations, for when the turns themselves are not at hand."""

    def __init__(self, secret: bytes, whole: str, loose: "ConversationKeys | None" = None) -> None:
        self._secret = secret
        self.whole = whole
        self.loose = loose
        """The keys that leave out the words of system turns, if there are any. They hold when a prompt has changed."""
        self.rewritten = f"{whole} and any reply"
        """The key for a client that keeps the model's tool calls in its history in words of its own."""

    @property
    def exact_and_loose(self) -> "list[ConversationKeys]":
        return [self, self.loose] if self.loose else [self]

    def followed_by(self, turns: Sequence[Turn]) -> str:
        return keyed_hash(self._secret, [self.whole, [turn.identity for turn in turns]])


class PrefixKeys(ConversationKeys):
    """One keyed hash for each beginning of a conversation. `whose` keeps the conversations of callers apart."""

    loose: "PrefixKeys | None"

    def __init__(
        self,
        secret: bytes,
        whose: Sequence[str | None],
        identities: Sequence[bytes],
        replies: dict[int, Turn],
        loose: "PrefixKeys | None" = None,
    ) -> None:
        self.replies = replies
        """The model's turns, by their index."""
        self._identities = identities
        self._start = hashlib.blake2b(canonical(whose), key=secret, digest_size=16)
        self._latest = self._chains(_LIKELY_TURNS)
        super().__init__(secret, self._latest[-1].hexdigest(), loose)

    @classmethod
    def of(cls, secret: bytes, whose: Sequence[str | None], turns: Sequence[Turn]) -> "PrefixKeys":
        identities, loose = [canonical(turn.identity) for turn in turns], None
        replies = {index: turn for index, turn in enumerate(turns) if turn.role == "assistant"}
        if "system" in [turn.role for turn in turns]:
            blanked = [_ANY_PROMPT if turn.role == "system" else identities[at] for at, turn in enumerate(turns)]
            loose = cls(secret, whose, blanked, replies)
        return cls(secret, whose, identities, replies, loose)

    def to_look_up(self, first_turn: int) -> Iterator[list[str]]:
        """Yield the likely keys of the conversation, and then all that are worth a try. The longest comes last.

        A beginning that ends before the turn with the index `first_turn` is left out.
        """
        yield self._keys(self._latest, first_turn)
        if len(self._identities) > _LIKELY_TURNS:
            yield self._keys(self._chains(_LOOK_BACK_TURNS), first_turn)

    def followed_by(self, turns: Sequence[Turn]) -> str:
        chain = self._latest[-2 if turns[0].extends else -1].copy()
        for turn in turns:
            chain.update(canonical(turn.identity))
        return chain.hexdigest()

    def _chains(self, count: int) -> "list[hashlib.blake2b]":
        """Return the state of the hash before the last `count` turns, and after each of them."""
        chains = [self._start.copy()]
        chains[0].update(b"".join(self._identities[:-count]))
        for identity in self._identities[-count:]:
            chains.append(chains[-1].copy())
            chains[-1].update(identity)
        return chains

    def _keys(self, chains: "list[hashlib.blake2b]", first_turn: int) -> list[str]:
        keys = [chain.hexdigest() for chain in chains[1:]]
        skipped, last_reply = len(self._identities) - len(keys), max(self.replies, default=0)
        if (place := last_reply - skipped) > 0:
            before = ConversationKeys(self._secret, keys[place - 1])
            keys[place:place] = [before.rewritten, before.followed_by([self.replies[last_reply]])]
        return keys[max(0, first_turn - skipped) :]


def keyed_hash(secret: bytes, value: Any) -> str:
    return hashlib.blake2b(canonical(value), key=secret, digest_size=16).hexdigest()
