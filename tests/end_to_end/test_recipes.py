import asyncio
import re
import subprocess
import sys

import yaml

from support.paths import CHECKOUT
from support.process import environment
from support.receiver import receiver


def recipe(page, language="python", after=""):
    """Return the page's first code block in that language that follows the text `after`."""
    text = (CHECKOUT / f"docs/{page}.md").read_text()
    return re.search(rf"```{language}\n(.*?)```", text[text.index(after) :], re.DOTALL)[1]


async def test_each_recipe_runs_as_it_is_written(serve, model, mail, tmp_path):
    model.always("Hello back.")
    with receiver(lambda _: (200, {"content": "Ten."})) as remote:
        example = recipe("agents", "yaml", after="## Remote agents")
        config = yaml.safe_load(example.replace("http://127.0.0.1:9000", remote.url))
        server = await serve(config | mail | {"llm": {"providers": [model.openai]}})
        assert (await server.ask("Price?")).json()["answer"] == "Ten."
    env = environment({"GENIE_URL": server.url, "GENIE_TOKEN": server.token("agent")})

    async def printed(page):
        command = [sys.executable, "-c", recipe(page)]
        return await asyncio.to_thread(subprocess.check_output, command, cwd=tmp_path, env=env, text=True)

    assert await printed("proxy") == "Hello back.\n"
    assert (await printed("mcp")).startswith("My card is [CARD_")
    assert await printed("api") == "flow.ungrounded_target\n"
    trace_id = (await printed("observability")).strip()
    assert (await server.read(f"/v1/runs/{trace_id}"))["agents"] == ["planner"]
