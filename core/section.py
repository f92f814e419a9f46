"""The base class and the value types that all blocks of settings share."""

from typing import Annotated

from msgspec import Meta, Struct

Count = Annotated[int, Meta(ge=1, le=2**53)]
CountOrZero = Annotated[int, Meta(ge=0, le=2**53)]
Seconds = Annotated[float, Meta(gt=0, le=1e9)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Name = Annotated[str, Meta(min_length=1, max_length=200)]
HttpUrl = Annotated[str, Meta(pattern=r"^https?://[^\s/]+\S*$", description="an http:// or https:// URL")]
RunId = Annotated[str, Meta(min_length=1, max_length=500)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A block of settings. It is immutable, and a misspelt key is an error."""
