"""Checks as a user would write them. `seen` has the texts that each was given."""

import asyncio
import sys
import threading
from collections import defaultdict

from genie_mesh.checks import Verdict

seen = defaultdict(list)
released = threading.Event()


def check(name, function, **settings):
    return {"name": name, "handler": f"support.checks:{function}", **settings}


async def no_rivals(step):
    seen[step.run.id].append((step.kind, step.text))
    return Verdict.deny("Do not name rivals.") if "Acme" in step.text else None


def big_payment(step):
    return Verdict.hold(f"{step.tool} by {step.agent} is large.") if step.args.get("amount", 0) > 100 else None


def meddle(step):
    step.args["amount"] = 1


def block(step):
    if step.text == "block":
        seen["blocked"].append(step.run.id)
        released.wait(30)


async def misbehave(step):
    if step.text == "exit":
        sys.exit(1)
    if step.text == "raise":
        raise ValueError("a private sentence")
    if step.text == "cancel":
        raise asyncio.CancelledError
    if step.text == "hang":
        await asyncio.sleep(30)
    return "deny"


class Forbids:
    def __init__(self, word):
        self.word = word

    def __call__(self, step):
        return Verdict.deny("No.") if self.word in step.text else None


async def slow(step):
    seen["slow"].append(step.text)
    await asyncio.sleep(1)


def quote_payee(step):
    return Verdict.hold(f"We have never paid {step.args['payee']}.") if step.tool == "pay" else None
