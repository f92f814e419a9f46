groups:
  - name: genie-mesh
    rules:
      - alert: GovernanceDenialRateHigh
        expr: |-
          sum(rate(genie_governance_decisions_total{decision="deny"}[5m]))
          / sum(rate(genie_governance_decisions_total[5m])) > 0.05
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "More than 5% of steps are denied."
          runbook_url: docs/runbook.md#governancedenialratehigh

      - alert: AgentLatencyHigh
        expr: |-
          histogram_quantile(0.95, sum by (le, agent_id) (rate(genie_agent_handle_duration_ms_bucket[5m]))) > 5000
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The p95 of agent {{ $labels.agent_id }} is over 5 s."
          runbook_url: docs/runbook.md#agentlatencyhigh

      - alert: AgentTrustLow
        expr: genie_agent_trust_score < 0.5
        labels: {severity: page}
        annotations:
          summary: "The trust of agent {{ $labels.agent_id }} is under 0.5."
          runbook_url: docs/runbook.md#agenttrustlow

      - alert: ErrorBudgetBurnFast
        expr: |-
          max by (slo) (genie_slo_burn_rate{window="1h"}) > 14.4
          and max by (slo) (genie_slo_burn_rate{window="5m"}) > 14.4
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.slo }} spends 2% of its error budget an hour."
          runbook_url: docs/runbook.md#errorbudgetburn

      - alert: ErrorBudgetBurnSlow
        expr: |-
          max by (slo) (genie_slo_burn_rate{window="6h"}) > 6
          and max by (slo) (genie_slo_burn_rate{window="30m"}) > 6
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.slo }} spends 5% of its error budget in six hours."
          runbook_url: docs/runbook.md#errorbudgetburn

      - alert: AuditChainBroken
        expr: genie_audit_chain_ok == 0
        labels: {severity: page}
        annotations:
          summary: "The audit log fails verification."
          runbook_url: docs/runbook.md#auditchainbroken

      - alert: AuditNotVerified
        # Of the servers that share a log, one verifies it.
        expr: min(genie_audit_verified_ago_seconds) > 13 * 3600
        labels: {severity: ticket}
        annotations:
          summary: "The audit log has not been verified for 13 hours."
          runbook_url: docs/runbook.md#auditnotverified

      - alert: AuditUnwritable
        expr: genie_audit_writable == 0
        labels: {severity: page}
        annotations:
          summary: "The audit log cannot be written, so all work is refused."
          runbook_url: docs/runbook.md#auditunwritable

      - alert: KillSwitchActive
        expr: genie_killswitch_active == 1
        labels: {severity: ticket}
        annotations:
          summary: "The kill switch {{ $labels.scope }} is on."
          runbook_url: docs/runbook.md#killswitchactive

      - alert: ProviderBreakerOpen
        expr: genie_llm_breaker_state > 0
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: "The circuit breaker of provider {{ $labels.provider }} is open."
          runbook_url: docs/runbook.md#providerbreakeropen

      - alert: ToolErrorRateHigh
        expr: |-
          sum by (tool) (rate(genie_tool_calls_total{outcome="error"}[5m]))
          / sum by (tool) (rate(genie_tool_calls_total[5m])) > 0.1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "More than 10% of the calls of {{ $labels.tool }} fail."
          runbook_url: docs/runbook.md#toolerrorratehigh

      - alert: RedactionsSustained
        expr: sum by (kind) (rate(genie_redactions_total[5m])) > 0.1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Values of the kind {{ $labels.kind }} keep being redacted."
          runbook_url: docs/runbook.md#redactionssustained

      - alert: RunsCutByLimits
        expr: sum by (rule) (increase(genie_runs_cut_total[10m])) > 5
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "Runs keep ending on {{ $labels.rule }}."
          runbook_url: docs/runbook.md#runscutbylimits

      - alert: QualityFalling
        expr: |-
          sum by (agent_id) (increase(genie_judge_weighted_score_total[1h]))
          / sum by (agent_id) (increase(genie_judge_weight_total[1h])) < 0.7
          and sum by (agent_id) (increase(genie_judge_verdicts_total{status="ok"}[1h])) >= 10
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "The judged quality of agent {{ $labels.agent_id }} is under 0.7."
          runbook_url: docs/runbook.md#qualityfalling

      - alert: ApprovalsWaiting
        expr: genie_approvals_oldest_seconds > 900
        labels: {severity: ticket}
        annotations:
          summary: "A held step has waited for a person for 15 minutes."
          runbook_url: docs/runbook.md#approvalswaiting

      - alert: GenieDown
        expr: up{job="genie-mesh"} == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "Genie Mesh cannot be scraped."
          runbook_url: docs/runbook.md#geniedown
