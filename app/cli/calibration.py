"""Runs the configured judge over labelled rows."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from functools import partial

from genie_mesh.agents.auditor import JUDGE
from genie_mesh.app.config.policy import build_policy
from genie_mesh.app.config.settings import LoadedSettings
from genie_mesh.core.clock import moment
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.eval.calibration.agreement import Agreement, agreement
from genie_mesh.eval.calibration.calibrations import Calibration
from genie_mesh.eval.calibration.label_files import Labelled
from genie_mesh.eval.judge.judge import judge_by_model, judge_by_rules


async def calibrate(
    rows: Sequence[Labelled],
    data: str,
    settings: LoadedSettings,
    threshold: float,
    wanted_miss_rate: float,
    advance: Callable[[], None],
) -> Calibration:
    policy = build_policy(settings, Keys(secrets.token_bytes(32)))
    llm = Llm(settings.judge_llm(), Tracer(), time.time, policy.scanner.mask)
    complete = partial(llm.complete, agent_id=JUDGE, run_id="calibration", timeout_s=settings.judge.timeout_s)
    turns, judges = asyncio.Semaphore(settings.judge.concurrency), set()

    async def score(row: Labelled) -> tuple[bool, float | None]:
        given, judge = row.judge_score, "recorded"
        if given is None and row.output is not None:
            async with turns:
                # The judge sees what it would see in the server: text after redaction.
                question, answer = policy.scanner.scan([row.input, row.output], "calibration").value
                if llm.configured:
                    judgement = await judge_by_model(policy.constitution, question, answer, complete)
                else:
                    judgement = judge_by_rules(policy.constitution, answer)
            given, judge = judgement.score, judgement.model or judgement.source
        judges.add(judge)
        advance()
        return row.label == "bad", given

    try:
        measured = agreement(await asyncio.gather(*map(score, rows)), threshold, wanted_miss_rate)
    finally:
        await llm.close()
    return Calibration(
        **{name: getattr(measured, name) for name in Agreement.__struct_fields__},
        timestamp=moment(time.time()),
        data=data,
        judge=", ".join(sorted(judges)),
        constitution_hash=policy.constitution.hash,
    )
