"""An experiment before a real llama.cpp server."""

from support.experiments import fill, outcome, start


async def test_an_experiment_scores_a_real_models_answers(serve, llama_provider):
    server = await serve({"llm": {"providers": [llama_provider], "max_output_tokens": 16}})
    await fill(server, text="What is the capital of France?", expected={"contains": ["Paris"]})
    await fill(server, text="What is the capital of France?", expected={"contains": ["Ouagadougou"]})

    await start(server, model="smollm2", system="Answer in one sentence.", concurrency=1)
    experiment, results = await outcome(server, timeout_s=60)

    assert (experiment["status"], experiment["errors"]) == ("done", 0)
    assert [result["expected"] for result in results] == [1, 0]
    assert (await server.read(f"/v1/runs/{results[0]['run_id']}"))["output_tokens"] > 0
