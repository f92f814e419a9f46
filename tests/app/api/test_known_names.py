import asyncio


async def test_a_control_on_a_name_that_was_never_seen_works_and_warns(server, genie):
    async def warning(*arguments):
        result = await asyncio.to_thread(genie, *arguments, "--url", server.url, "--token", server.token())
        assert result.exit_code == 0, result.output
        return result.stderr

    await server.call("lookup", subject="support-bot")
    await server.restart()
    for scope in ("agent:suport-bot", "agent:suport-bot", "capability:tool.lokup"):
        assert "never seen" in await warning("switch", "on", scope)
    assert (await server.call("clock", run="other", subject="suport-bot"))["rule"] == "killswitch"
    for scope in ("agent:support-bot", "agent:analyzer", "capability:tool.lookup", "capability:llm.complete"):
        assert await warning("switch", "on", scope) == ""
    for _ in range(2):
        assert "'payment-bot' was never seen" in await warning("token", "revoke", "--sub", "payment-bot")
    assert await warning("token", "revoke", "--sub", "support-bot") == ""
