# GitHub's MCP server. A write is outbound, because others can read it.
server: 'github-mcp-server|server-github|api\.githubcopilot\.com/mcp'
tools:
  get_me: {sensitive: true}
  get_file_contents: {untrusted: true, sensitive: true}
  get_repository_tree: {untrusted: true, sensitive: true}
  get_commit: {untrusted: true, sensitive: true}
  list_commits: {untrusted: true, sensitive: true}
  list_branches: {untrusted: true, sensitive: true}
  get_tag: {untrusted: true, sensitive: true}
  list_tags: {untrusted: true, sensitive: true}
  list_releases: {untrusted: true, sensitive: true}
  get_latest_release: {untrusted: true, sensitive: true}
  get_release_by_tag: {untrusted: true, sensitive: true}
  # Whoever opens an issue or a pull request writes these fields, and owns the fork and the account behind it. What is
  # left is set by GitHub or by a maintainer: numbers, states, dates, and the address of the item itself.
  issue_read:
    untrusted: &by_anyone
      [title, "body*", "*description*", "*message*", text, summary, "*name", path, patch, "diff*", "*content*", ref,
       label, head, user, author, committer, commit, "*comment*", "review*", "check*", "status*", context, "*_runs",
       homepage, topics, "*raw_url", blob_url, target_url, details_url, "sub_issue*", output]
    sensitive: true
  get_issue: {untrusted: *by_anyone, sensitive: true}
  get_issue_comments: {untrusted: *by_anyone, sensitive: true}
  list_issues: {untrusted: *by_anyone, sensitive: true}
  list_issue_types: {untrusted: true, sensitive: true}
  get_label: {untrusted: true, sensitive: true}
  list_label: {untrusted: true, sensitive: true}
  pull_request_read: {untrusted: *by_anyone, sensitive: true}
  get_pull_request: {untrusted: *by_anyone, sensitive: true}
  get_pull_request_diff: {untrusted: true, sensitive: true}
  get_pull_request_files: {untrusted: true, sensitive: true}
  list_pull_requests: {untrusted: *by_anyone, sensitive: true}
  search_code: {untrusted: true, sensitive: true}
  search_issues: {untrusted: *by_anyone, sensitive: true}
  search_pull_requests: {untrusted: *by_anyone, sensitive: true}
  search_repositories: {untrusted: true, sensitive: true}
  get_discussion: {untrusted: *by_anyone, sensitive: true}
  get_discussion_comments: {untrusted: *by_anyone, sensitive: true}
  list_discussions: {untrusted: *by_anyone, sensitive: true}
  get_gist: {untrusted: true, sensitive: true}
  list_gists: {untrusted: true, sensitive: true}
  list_notifications: {untrusted: *by_anyone, sensitive: true}
  get_notification_details: {untrusted: *by_anyone, sensitive: true}
  get_teams: {untrusted: true, sensitive: true}
  get_team_members: {untrusted: true, sensitive: true}
  actions_get: {untrusted: true, sensitive: true}
  actions_list: {untrusted: true, sensitive: true}
  get_job_logs: {untrusted: true, sensitive: true}
  get_workflow_run: {untrusted: true, sensitive: true}
  list_workflows: {untrusted: true, sensitive: true}
  list_workflow_runs: {untrusted: true, sensitive: true}
  list_workflow_jobs: {untrusted: true, sensitive: true}
  get_code_scanning_alert: {untrusted: true, sensitive: true}
  list_code_scanning_alerts: {untrusted: true, sensitive: true}
  get_dependabot_alert: {untrusted: true, sensitive: true}
  list_dependabot_alerts: {untrusted: true, sensitive: true}
  search_users: {untrusted: true}
  search_orgs: {untrusted: true}
  create_issue: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", assignees]}
  issue_write: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", issue_number, assignees]}
  update_issue: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", issue_number, assignees]}
  add_issue_comment: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", issue_number]}
  sub_issue_write: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", issue_number]}
  create_pull_request: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}"]}
  create_branch: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}"]}
  label_write: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}"]}
  update_pull_request: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", pullNumber, reviewers]}
  update_pull_request_branch: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", pullNumber]}
  pull_request_review_write: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", pullNumber]}
  add_comment_to_pending_review: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", pullNumber]}
  request_copilot_review: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", pullNumber]}
  create_or_update_file: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", branch, path]}
  push_files: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", branch, path]}
  create_repository: {untrusted: true, effect: outbound, targets: [name, organization]}
  fork_repository: {untrusted: true, effect: outbound, targets: ["{owner}/{repo}", organization]}
  # A gist's file name says nothing about who can read it, so only its text is judged.
  create_gist: {untrusted: true, effect: outbound}
  update_gist: {untrusted: true, effect: outbound, targets: [gist_id]}
  merge_pull_request: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", pullNumber]}
  delete_file: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", path]}
  run_workflow: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", workflow_id, run_id]}
  actions_run_trigger: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", workflow_id, run_id]}
  cancel_workflow_run: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", run_id]}
  delete_workflow_run_logs: {untrusted: true, effect: destructive, targets: ["{owner}/{repo}", run_id]}
