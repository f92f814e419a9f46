# Every built-in rule name that a verdict or an error can carry: its meaning, then what the reader can do.
# The reason of a check's refusal ends with the latter.
# A part in capitals varies. `make docs` turns this file into docs/reference/rules.md.
access.role:
  - The caller has no role that may reach this agent.
  - Use a token with a listed role, or change the agent's `roles`.
access.route:
  - The token's roles do not permit this request.
  - Use a token with a role that the error names.
access.run:
  - The caller may not write to this run.
  - Use the owner's token, join as a member, or choose another run id.
access.team:
  - The token does not belong to the named team, must name one of its teams, or may not act on the whole server.
  - Name one of the token's teams in `X-Genie-Team`, or use a token with no team.
access.tool:
  - The agent may not call this tool.
  - Add the tool to the agent's `tools` under `access` or `mesh.agents`.
agent.error:
  - An agent failed, and no fallback answered.
  - Read the server log, and fix the agent or give it a fallback.
approval.approved:
  - The approval has already been granted.
  - Resend the held step. It needs no second decision.
approval.code:
  - The message looks like a confirmation code, but it is not the code of a reply that is waiting.
  - Send the code from the last refusal, or ask again.
approval.expired:
  - The approval expired before it was used.
  - Send the step again without the approval id, or raise `approvals.ttl_s`.
approval.mismatch:
  - The approval id was not issued for this exact step.
  - Resend the step unchanged.
approval.own:
  - The caller owns the held run or is a member of it.
  - Ask another operator to decide.
approval.rejected:
  - A person rejected the step.
  - Continue without the step.
approval.used:
  - The approval has already been used once.
  - Send the step without the approval id to request a new approval.
audit.unavailable:
  - The database or audit log cannot be written, so nothing proceeds.
  - Restore the database or free disk space, then retry.
auth.jwks:
  - The server cannot fetch an identity provider's keys.
  - Check the issuer's `jwks_url` and the network.
budget.reviewer:
  - The reviewer model has used its daily budget, so the call is held.
  - Wait for the next UTC day, or raise `reviewer.budget`.
budget.run:
  - The run has used its budget.
  - Start a new run, or raise `budgets.run`.
budget.subject:
  - The subject has used its daily budget.
  - Wait for the next UTC day, or raise `budgets.subject_daily` or the subject's entry under `budgets.subjects`.
budget.team:
  - The team has used its daily budget.
  - Wait for the next UTC day, or raise `budgets.team_daily`, at the top level or under the team.
budget.unpriced:
  - A cost budget applies, but the model has no price.
  - Add the model to `llm.prices`.
client.disconnected:
  - The caller disconnected, so its run was cancelled.
  - Keep the connection open, or raise the client's timeout.
constitution.ID:
  - The step matches the constitution's prohibition with this id.
  - Change the text, or choose another `constitution`.
content.KIND:
  - The step contains a kind of data, such as `card`, that `pii` sets to `deny`.
  - Remove the data, or change the action under `pii`.
content.injection:
  - The step tries to override the agents' instructions.
  - Remove the text, or change the action under `injection`.
content.reveal:
  - A tool would receive the real value behind a redaction placeholder.
  - Approve the call, or list the argument in the tool's `reveal` label.
csrf:
  - A write that used the console's cookie had no valid `X-CSRF-Token`.
  - Reload the console page, or use a bearer token.
elevation.own:
  - The caller tried to approve their own request for a role.
  - Ask someone else to approve it.
erasure.busy:
  - A run of `/v1/ask` that should be erased is still going on.
  - Erase it again once it has ended.
erasure.in_flight:
  - The run was erased while this request was in flight.
  - Send the request again if the run should go on.
flow.command:
  - A shell command is not known to stay inside the workspace, or asks to leave its sandbox.
  - An operator can approve or grant the command, add its folder to `workspace`, or label a tool that runs in a sandbox `sandboxed`.
flow.destructive:
  - The user did not ask for this destructive action, or did not name its target.
  - An operator can review the step and approve it.
flow.leak:
  - Private data would go into a made-up URL, or to a target that untrusted text named.
  - If the user meant this, they can name the target in their request.
flow.ungrounded_target:
  - The run has read untrusted content, and the call's target came from no trusted source.
  - An operator can approve the call, or add the target to `known_targets`.
gate.error:
  - A check raised an exception, so the step was denied.
  - Find the exception in the server log.
gate.timeout:
  - The built-in checks took too long.
  - Send a smaller step, or raise `gate.timeout_s`.
killswitch:
  - An active kill switch covers this work.
  - Find it with `genie switch list`, and release it with `genie switch off`.
limits.agent_time:
  - An agent's turn took too long.
  - Raise the agent's `timeout_s`.
limits.approvals:
  - The subject has too many open approvals.
  - Decide some of them, or raise `approvals.max_open`.
limits.depth:
  - The JSON is nested too deeply.
  - Flatten it, or raise `limits.max_depth`.
limits.edges:
  - One request reported hops of too many runs.
  - Split the request.
limits.elevations:
  - The subject has too many open requests for a role.
  - Revoke one of them.
limits.hops:
  - The run has too many hops.
  - Look for a cycle between agents. For the server's own agents, raise `mesh.max_hops`.
limits.in_flight:
  - The server is overloaded.
  - Retry after `Retry-After`, or raise `limits.max_in_flight`.
limits.links:
  - The step contains too many different URLs.
  - Split the step.
limits.listeners:
  - Too many MCP clients are listening for list changes.
  - Close unused clients.
limits.nats_payload:
  - A message to or from a worker is too large for NATS.
  - Send less, or raise `max_payload` in NATS.
limits.open_runs:
  - The subject's runs in progress use too much memory.
  - Wait until one of them ends.
limits.queue:
  - The agent's queue is full.
  - Retry later, or raise the agent's `concurrency` or `queue_size`.
limits.rate:
  - The subject has sent too many requests.
  - Retry after `Retry-After`, or raise `limits.requests_per_minute`.
limits.reveals:
  - The call has too many placeholders to restore.
  - Split the call.
limits.run:
  - The run has too many steps or provenance facts.
  - Start a new run, or raise `limits.max_run_steps` or `limits.max_run_facts`.
limits.size:
  - The request or step is too large.
  - Send less, or raise the limit that the error names.
limits.sub_runs:
  - Sub-runs are nested too deeply.
  - Start the run without a parent.
limits.targets:
  - The call has too many targets.
  - Split the call.
limits.time:
  - The run took too long.
  - Raise `mesh.timeout_s`.
limits.tool_rounds:
  - The model asked for too many rounds of tool calls.
  - Raise the agent's `max_tool_rounds`.
limits.traces:
  - Too many OTLP spans are waiting to be processed.
  - Retry after `Retry-After`.
llm.FAILURE:
  - The last provider that the proxy tried failed. The name gives the kind of failure.
  - Read `detail`, then check that provider or add another.
llm.cut_off:
  - The model's reply was cut off.
  - Raise `llm.max_output_tokens`.
llm.empty:
  - The model's reply was empty.
  - Retry, or use another model.
llm.malformed:
  - The provider's reply does not follow its API.
  - Check the provider's `kind` and `url`.
llm.none:
  - No model provider is configured.
  - Add one to `llm.providers`.
llm.protocol:
  - No provider speaks the API of this request.
  - Add a provider of the kind that the error names.
llm.stream_error:
  - The provider reported an error within its reply.
  - Retry the request.
llm.timeout:
  - The provider did not answer in time.
  - Retry, or raise `llm.timeout_s`.
llm.too_long:
  - The prompt does not fit the model's context window.
  - Shorten it, or check the provider's `context_window`.
mcp.cancelled:
  - The MCP client cancelled the request.
  - Send it again if you still need the result.
mcp.changed:
  - An MCP tool's description has changed since it was pinned.
  - Read the new description, then approve or reject it.
mcp.description:
  - An MCP tool's description contains planted instructions.
  - Read the description, then approve or reject it.
mcp.origin:
  - The request came from a web page of another site.
  - Call the gateway from an MCP client, and not from a browser.
mcp.output_schema:
  - After redaction, the result does not fit the tool's output schema.
  - Use the redacted text after the error, or change `pii`.
mcp.server:
  - An MCP server failed or ended its session.
  - Check that server, then retry.
mcp.server_request:
  - An MCP server needed sampling or roots, which the gateway refuses.
  - Use a tool that does not need them.
mcp.sessions:
  - All sessions with an MCP server are busy.
  - Try again, or raise the server's `max_sessions`.
mcp.subscriptions:
  - The subject has too many subscriptions on one MCP server.
  - End some of them first.
mcp.unknown_prompt:
  - No MCP server offers this prompt.
  - List the prompts, and check the name.
mcp.unknown_resource:
  - No MCP server lists this resource or a template for it.
  - List the resources, and check the URI.
mcp.unknown_template:
  - No MCP server offers this resource template.
  - List the templates, and check the name.
mcp.unknown_tool:
  - No MCP server offers this tool.
  - List the tools, and check the server's `prefix`.
mcp.withheld:
  - The gateway withholds this tool, prompt or resource.
  - Read the cause in the error, and check the pending approvals.
mesh.no_answer:
  - The run ended without an answer to the user.
  - Check the agents' `to`, `publishes` and `waits_for`.
mesh.replay:
  - A resumed turn did not repeat its recorded calls, or its agent no longer exists.
  - Make the handler deterministic, and ask again.
proxy.arguments:
  - The model's tool call has arguments that the proxy cannot check.
  - Retry the request.
proxy.previous_response:
  - The proxy cannot continue from this `previous_response_id`.
  - Send the whole conversation.
proxy.rewrite:
  - The step needs redaction or a restored value, and this adapter cannot change it.
  - Use the model proxy, or change the action under `pii`.
proxy.unknown_call:
  - LiteLLM sent a reply whose request was not checked first, or was checked too long ago.
  - Enable both the `pre_call` and `post_call` hooks, then retry.
proxy.unseen_tool:
  - A request through LiteLLM offers a type of tool whose calls LiteLLM does not show to a guardrail.
  - Use function tools, or the model proxy.
sequence.cross_origin:
  - One server's result named another server's tool, or supplied an address to it.
  - An operator can review the step and approve it.
sequence.instruction:
  - Untrusted text may be what asked for this action.
  - An operator can review the step and approve it.
sequence.loop:
  - The agent keeps repeating the same call.
  - Try another approach, or wait longer between calls. The limits are `gate.max_repeats` and `gate.poll_interval_s`.
sequence.new_url:
  - After a sensitive or untrusted read, a call or an image uses a URL from no trusted source.
  - An operator can approve the step, or add the host to `known_targets`.
server.stopping:
  - The server shut down during the run.
  - Send the request again.
storage.refused:
  - The database refused a row, so the change was not saved.
  - Find the cause in the server log.
tool.error:
  - A tool raised an exception.
  - Read the server log, and fix the tool or its arguments.
trust.review:
  - A low-trust agent's message or answer did not pass the judge's review.
  - Inspect the agent's verdicts. Reset its trust after you fix it.
workers.unavailable:
  - No worker took the agent's turn.
  - Start `genie worker`, and check NATS.
limits.digit_groups:
  - The step has too many groups of digits to scan for card numbers.
  - Split the step.
limits.findings:
  - The scanner found too many items in one step.
  - Split the step, or list harmless values in `pii.allow_list`.
