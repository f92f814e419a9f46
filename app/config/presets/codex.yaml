# The built-in tools of Codex.
tools:
  # The default model calls the other tools from a script.
  exec: {untrusted: true, effect: outbound, command: input, syntax: javascript}
  wait: {untrusted: true}
  # Hooks report every shell tool under this name.
  Bash: {untrusted: true, effect: outbound, command: command}
  shell: {untrusted: true, effect: outbound, command: command}
  shell_command: {untrusted: true, effect: outbound, command: command}
  exec_command: {untrusted: true, effect: outbound, command: cmd}
  write_stdin: {untrusted: true, effect: outbound, command: chars, syntax: keystrokes}
  # Its targets are the paths inside the patch.
  apply_patch: {effect: write}
  read_file: {untrusted: true, sensitive: true}
  list_dir: {untrusted: true, sensitive: true}
  grep_files: {untrusted: true, sensitive: true}
  view_image: {untrusted: true, sensitive: true}
  update_plan: {}
  request_user_input: {untrusted: true}
  tool_search: {untrusted: true}
  web_search: {untrusted: true}
  list_mcp_resources: {untrusted: true}
  list_mcp_resource_templates: {untrusted: true}
  read_mcp_resource: {untrusted: true, sensitive: true}
  # A subagent's own calls pass the gate. Hooks put the namespace before the name.
  spawn_agent: {untrusted: true}
  wait_agent: {untrusted: true}
  followup_task: {untrusted: true}
  list_agents: {untrusted: true}
  interrupt_agent: {untrusted: true}
  send_input: {untrusted: true}
  resume_agent: {untrusted: true}
  close_agent: {untrusted: true}
  collaborationspawn_agent: {untrusted: true}
  collaborationwait_agent: {untrusted: true}
  collaborationsend_message: {untrusted: true}
  collaborationfollowup_task: {untrusted: true}
  collaborationlist_agents: {untrusted: true}
  collaborationinterrupt_agent: {untrusted: true}
