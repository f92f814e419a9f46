# The built-in tools of opencode.
tools:
  read: {untrusted: true, sensitive: true}
  glob: {untrusted: true, sensitive: true}
  grep: {untrusted: true, sensitive: true}
  list: {untrusted: true, sensitive: true}
  lsp: {untrusted: true, sensitive: true}
  write: {effect: write, targets: [filePath]}
  # The result of an edit quotes the file.
  edit: {untrusted: true, effect: write, targets: [filePath]}
  # Its targets are the paths inside the patch.
  apply_patch: {effect: write}
  bash: {untrusted: true, effect: outbound, command: command}
  webfetch: {untrusted: true, effect: outbound, targets: [url]}
  websearch: {untrusted: true}
  skill: {untrusted: true}
  # A subagent's own calls pass the gate, and its report may repeat what it read.
  task: {untrusted: true}
  # These hand the agent's own words back, which must vouch for nothing.
  todowrite: {untrusted: true}
  todoread: {untrusted: true}
  question: {untrusted: true}
