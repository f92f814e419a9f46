"""Finds the run that a new conversation comes from, as a subagent's or as the sequel to a compacted one."""

from collections.abc import Collection, Sequence
from itertools import takewhile

from msgspec import Struct

from genie_mesh.core.json_value import string_values, text_of
from genie_mesh.governance.model.conversation import Turn
from genie_mesh.governance.model.run import RunHeader
from genie_mesh.governance.runs import authorship
from genie_mesh.governance.runs.conversations import Author, Bookmark, Conversations
from genie_mesh.governance.session.codes import is_code

_USERS_PIECES = 200
_OPENING_TURNS = 4
"""The number of turns that are looked at, at each end of the opening. The opening ends at the model's first turn."""


class Origin(Struct, frozen=True):
    """Describes the parts of a conversation's opening that models wrote."""

    authors: list[Author] = []
    """The runs that wrote parts of the opening. The first is the parent."""
    by_agent: bool = False
    summaries: list[int] = []


class Lineage:
    """Links conversations by the texts that models wrote in them.

    `whose` is the subject and the end user. A text never links the conversations of two different people.
    """

    def __init__(self, conversations: Conversations, whose: Sequence[str]) -> None:
        self._conversations = conversations
        self._whose = whose

    async def origin_of(self, turns: Sequence[Turn]) -> Origin:
        before_reply = takewhile(lambda numbered: numbered[1].role != "assistant", enumerate(turns))
        opening = [index for index, turn in before_reply if turn.role != "system"]
        keys = {
            index: self._keys(authorship.pieces_to_look_up(string_values(turns[index].content)))
            for index in dict.fromkeys(opening[:_OPENING_TURNS] + opening[-_OPENING_TURNS:])
        }
        known = await self._conversations.find_authors([key for each in keys.values() for key in each])
        found = [(index, known[key]) for index, each in keys.items() for key in each if key in known]
        # Beside the user's own words, a client may insert a file that an agent once wrote.
        spoken = {index for index in opening if turns[index].role == "user"} or set(opening)
        by_agent = any(index in spoken if author.in_call else author.by_agent for index, author in found)
        # A compacted subagent has both a summary and its old prompt, and the summary's run descends from the other.
        authors = sorted(dict.fromkeys(author for _, author in found), key=lambda author: -len(author.ancestors))
        return Origin(authors, by_agent, sorted({index for index, author in found if not author.in_call}))

    def users_words(self, turns: Sequence[Turn], bookmark: Bookmark) -> list[str]:
        """Return the keys of the user's first and last message. A model often copies them into a call."""
        own = [turn for index, turn in enumerate(turns) if turn.role == "user" and index not in bookmark.summaries]
        while own and is_code(own[-1]):
            own.pop()
        first_and_last = [own[0], own[-1]] if len(own) > 2 else own
        texts = () if bookmark.by_agent else (text_of(turn.content) for turn in first_and_last)
        return self._keys(authorship.pieces_to_look_up(texts)[:_USERS_PIECES])

    def remember(self, reply: Sequence[Turn], run: RunHeader, bookmark: Bookmark, said: Collection[str]) -> None:
        """Keep keyed hashes of what an allowed reply says, apart from the user's own words in `said`."""
        if calls := [call for turn in reply for call in turn.calls]:
            texts = (text for call in calls for text in string_values(call.read_args()))
            pieces = authorship.pieces_to_keep(texts, authorship.SHORTEST_IN_CALL)
        else:
            pieces = authorship.pieces_to_keep((text_of(turn.content) for turn in reply), authorship.SHORTEST_IN_ANSWER)
        author = Author(run.id, run.ancestors, run.placeholder_salt or run.id, bool(calls), bookmark.by_agent)
        self._conversations.keep_author(set(self._keys(pieces)).difference(said), author)

    def _keys(self, pieces: Sequence[str]) -> list[str]:
        return self._conversations.text_keys(self._whose, pieces)
