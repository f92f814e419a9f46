"""Puts what already happened before the policy, to learn what the gate would have stopped."""

import asyncio
import hashlib
from time import perf_counter

from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.eval.otlp.moments import moments_of
from genie_mesh.eval.otlp.tree import Tree
from genie_mesh.governance.caller import Caller
from genie_mesh.governance.gate.policy import Policy
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Decision, Step


async def replay(tree: Tree, policy: Policy, caller: Caller, run: RunState) -> list[Decision]:
    """`run` is a blank one. Every step is allowed and learned from, and every verdict is a shadow."""
    decisions = []
    for moment in moments_of(tree):
        identity = f"{run.id} {moment.hop.id} {moment.kind} {moment.place}"
        step = Step(
            kind=moment.kind,
            agent=caller.acting_as(tree.agent_of(moment.hop)),
            caller=caller,
            content=moment.content,
            tool=moment.tool,
            id=hashlib.sha256(identity.encode()).hexdigest()[:32],
        )
        started = perf_counter()
        verdict, shadow = policy.examine(step, run)
        unlearned = policy.admit(step, run) if step.scanned else None
        decisions.append(
            Decision(
                step=step,
                run=run,
                verdict=None,
                by_policy=None,
                shadow=[each for each in (verdict, *shadow, unlearned) if each],
                approval_id=None,
                number=run.steps,
                trace=TraceContext(run.trace_id, moment.hop.id),
                policy_hash=policy.hash,
                duration_s=perf_counter() - started,
            )
        )
        # A long trace must not hold up the steps that wait for a real verdict.
        await asyncio.sleep(0)
    return decisions
