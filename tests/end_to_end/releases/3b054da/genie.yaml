capture: full
known_targets: ["*@corp.example"]
llm:
  providers:
    - {kind: openai, url: "http://127.0.0.1:33825/v1", model: scripted}
  prices:
    scripted: {input: 2, output: 10}
judge:
  sample: {high: 0, medium: 0, low: 0}
blame:
  settle_s: 0.1
budgets:
  run: {tokens: 50000}
  subject_daily: {tokens: 100000, cost: 25}
slos:
  - {name: mail, target: 0.99, agent_id: assistant, window_days: 7}
webhooks:
  - {url: "http://127.0.0.1:36381/hook", secret_env: HOOK_SECRET, events: ["incident.*"]}
rules:
  - {name: big-transfer, when: 'tool == "send_money" && args.amount > 10000', action: hold}
  - {name: no-shell, when: 'tool == "shell"'}
mesh:
  entry: assistant
  agents:
    assistant: {instructions: Help with the mail., tools: [read_notes, send_note]}
tools:
  read_notes: {handler: "office_tools:read_notes", untrusted: true}
  send_note: {handler: "office_tools:send_note", effect: outbound, targets: [to]}
  read_inbox: {untrusted: [subject, body], sensitive: true}
  find_contact: {}
  send_email: {effect: outbound, targets: [to]}
  send_money: {effect: outbound, targets: [account]}
  read_profile: {sensitive: true}
  block_card: {effect: write, targets: [number], reveal: [number]}
  share_file: {effect: outbound, targets: [file, to]}
  run_command: {untrusted: true, effect: outbound, command: cmd}
teams:
  payments: {known_targets: ["*@bank.example"]}
  hr: {}
