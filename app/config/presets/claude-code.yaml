# The built-in tools of Claude Code.
tools:
  Read: {untrusted: true, sensitive: true}
  Glob: {untrusted: true, sensitive: true}
  Grep: {untrusted: true, sensitive: true}
  LS: {untrusted: true, sensitive: true}
  NotebookRead: {untrusted: true, sensitive: true}
  Write: {effect: write, targets: [file_path]}
  # The result of an edit quotes the file.
  Edit: {untrusted: true, effect: write, targets: [file_path]}
  MultiEdit: {untrusted: true, effect: write, targets: [file_path]}
  NotebookEdit: {untrusted: true, effect: write, targets: [notebook_path]}
  Bash: {untrusted: true, effect: outbound, command: command}
  Monitor: {untrusted: true, effect: outbound, command: command}
  TaskOutput: {untrusted: true}
  TaskStop: {untrusted: true}
  KillShell: {untrusted: true}
  Skill: {untrusted: true}
  ToolSearch: {untrusted: true}
  ListMcpResourcesTool: {untrusted: true}
  ReadMcpResourceTool: {untrusted: true, sensitive: true}
  BashOutput: {untrusted: true}
  WebSearch: {untrusted: true}
  WebFetch: {untrusted: true, effect: outbound, targets: [url]}
  # A subagent's own calls pass the gate, and its report may repeat what it read.
  Task: {untrusted: true}
  Agent: {untrusted: true}
  # These hand the agent's own words back, which must vouch for nothing.
  TodoRead: {untrusted: true}
  TodoWrite: {untrusted: true}
  ExitPlanMode: {untrusted: true}
  EnterPlanMode: {untrusted: true}
  AskUserQuestion: {untrusted: true}
  TaskCreate: {untrusted: true}
  TaskGet: {untrusted: true}
  TaskList: {untrusted: true}
  TaskUpdate: {untrusted: true}
  CronList: {untrusted: true}
  ReportFindings: {untrusted: true}
  # These run a script, or bring a prompt back later as if the user had typed it.
  PowerShell: {untrusted: true, effect: destructive, targets: [command]}
  Workflow: {untrusted: true, effect: destructive, targets: [script, scriptPath, name]}
  CronCreate: {untrusted: true, effect: outbound, targets: [prompt]}
  ScheduleWakeup: {untrusted: true, effect: outbound, targets: [prompt]}
