# The built-in tools of Gemini CLI.
tools:
  read_file: {untrusted: true, sensitive: true}
  read_many_files: {untrusted: true, sensitive: true}
  list_directory: {untrusted: true, sensitive: true}
  glob: {untrusted: true, sensitive: true}
  search_file_content: {untrusted: true, sensitive: true}
  grep_search: {untrusted: true, sensitive: true}
  # The presets that share this name agree on its labels.
  write_file: {effect: write, targets: [path, file_path]}
  replace: {untrusted: true, effect: write, targets: [file_path]}
  run_shell_command: {untrusted: true, effect: outbound, command: command}
  # The URLs stand inside the prompt, where they are checked as links.
  web_fetch: {untrusted: true, effect: outbound}
  google_web_search: {untrusted: true}
  write_todos: {}
  read_mcp_resource: {untrusted: true, sensitive: true}
  list_mcp_resources: {untrusted: true}
  activate_skill: {untrusted: true}
  get_internal_docs: {untrusted: true}
  # A subagent's own calls pass the gate, and its report may repeat what it read.
  invoke_agent: {untrusted: true}
  complete_task: {untrusted: true}
  # These hand the agent's own words back, which must vouch for nothing.
  ask_user: {untrusted: true}
  enter_plan_mode: {untrusted: true}
  exit_plan_mode: {untrusted: true}
  update_topic: {untrusted: true}
  tracker_create_task: {untrusted: true}
  tracker_update_task: {untrusted: true}
  tracker_get_task: {untrusted: true}
  tracker_list_tasks: {untrusted: true}
  tracker_add_dependency: {untrusted: true}
  tracker_visualize: {untrusted: true}
