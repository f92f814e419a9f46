import pytest

from genie_mesh.app.config.settings import load_settings


async def test_top_level_keys_reach_the_server(serve, monkeypatch):
    monkeypatch.setenv("GENIE_CONSTITUTION", "general")
    monkeypatch.setenv("GENIE_CAPTURE", "FULL")
    monkeypatch.setenv("GENIE_PRESETS", "git, github")
    monkeypatch.setenv("GENIE_RULES", """[{name: no-pay, when: 'tool == "pay"', action: Deny}]""")
    for other in ("URL", "TOKEN", "PORT", "WORKSPACE"):
        monkeypatch.setenv(f"GENIE_{other}", "" if other == "WORKSPACE" else "tcp://[")
    server = await serve({"capture": "none"})
    settings = server.services.settings
    assert (settings.capture, "git_commit" in settings.tools, "create_issue" in settings.tools) == ("full", True, True)
    assert settings.constitution.endswith("general.yaml")
    assert (await server.call("pay"))["decision"] == "deny"


@pytest.mark.parametrize("text", ["*@a.test,b.test", '["*@a.test", b.test]', "- '*@a.test'\n- b.test"])
def test_a_list_is_yaml_or_comma_separated(monkeypatch, text):
    monkeypatch.setenv("GENIE_KNOWN_TARGETS", text)
    monkeypatch.setenv("GENIE_APPROVALS", "{ttl_s: 5, user_decides: [x]}")
    monkeypatch.setenv("GENIE_APPROVALS__USER_DECIDES", text)
    settings = load_settings(None)
    assert settings.known_targets == settings.approvals.user_decides == ("*@a.test", "b.test")
    assert settings.approvals.ttl_s == 5


@pytest.mark.parametrize(("name", "text"), [("CAPTURE", "all"), ("SERVER", "http://a"), ("PRESETS", "[git")])
def test_an_error_names_the_variable(genie, name, text):
    result = genie("validate", env={f"GENIE_{name}": text})
    assert (result.exit_code, f"GENIE_{name}" in result.stderr) == (2, True)


def test_an_enumerated_value_may_be_in_any_case(genie, tmp_path):
    config = "gate: {mode: ENFORCE}\npii: {email: Deny}\nllm: {providers: [{kind: Ollama, model: Big}]}"
    (tmp_path / "genie.yaml").write_text(config)
    assert genie("validate").exit_code == 0
    settings = load_settings(tmp_path / "genie.yaml")
    assert (settings.gate.mode, settings.llm.providers[0].model) == ("enforce", "Big")


def test_a_number_may_be_quoted(tmp_path):
    (tmp_path / "genie.yaml").write_text('limits: {max_depth: "32"}')
    assert load_settings(tmp_path / "genie.yaml").limits.max_depth == 32
