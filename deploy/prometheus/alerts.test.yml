# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: GovernanceDenialRateHigh fires
    interval: 1m
    input_series:
      - {series: 'genie_governance_decisions_total{decision="deny"}', values: 0+6x30}
      - {series: 'genie_governance_decisions_total{decision="allow"}', values: 0+94x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="GovernanceDenialRateHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: GovernanceDenialRateHigh stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_governance_decisions_total{decision="deny"}', values: 0+4x30}
      - {series: 'genie_governance_decisions_total{decision="allow"}', values: 0+96x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="GovernanceDenialRateHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: AgentLatencyHigh fires
    interval: 1m
    input_series:
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="5000.0"}', values: 0+90x30}
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="10000.0"}', values: 0+100x30}
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AgentLatencyHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: AgentLatencyHigh stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="5000.0"}', values: 0+97x30}
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="10000.0"}', values: 0+100x30}
      - {series: 'genie_agent_handle_duration_ms_bucket{agent_id="a", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AgentLatencyHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: AgentTrustLow fires
    interval: 1m
    input_series:
      - {series: 'genie_agent_trust_score{agent_id="a"}', values: 0.49x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AgentTrustLow", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: AgentTrustLow stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_agent_trust_score{agent_id="a"}', values: 0.5x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AgentTrustLow", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: ErrorBudgetBurnFast fires
    interval: 1m
    input_series:
      - {series: 'genie_slo_burn_rate{slo="a", window="1h"}', values: 15x30}
      - {series: 'genie_slo_burn_rate{slo="a", window="5m"}', values: 15x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ErrorBudgetBurnFast", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: ErrorBudgetBurnFast stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_slo_burn_rate{slo="a", window="1h"}', values: 15x30}
      - {series: 'genie_slo_burn_rate{slo="a", window="5m"}', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ErrorBudgetBurnFast", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: ErrorBudgetBurnSlow fires
    interval: 1m
    input_series:
      - {series: 'genie_slo_burn_rate{slo="a", window="6h"}', values: 7x30}
      - {series: 'genie_slo_burn_rate{slo="a", window="30m"}', values: 7x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ErrorBudgetBurnSlow", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: ErrorBudgetBurnSlow stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_slo_burn_rate{slo="a", window="6h"}', values: 5x30}
      - {series: 'genie_slo_burn_rate{slo="a", window="30m"}', values: 7x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ErrorBudgetBurnSlow", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: AuditChainBroken fires
    interval: 1m
    input_series:
      - {series: 'genie_audit_chain_ok', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditChainBroken", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: AuditChainBroken stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_audit_chain_ok', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditChainBroken", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: AuditNotVerified fires
    interval: 1m
    input_series:
      - {series: 'genie_audit_verified_ago_seconds', values: 46800+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditNotVerified", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: AuditNotVerified stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_audit_verified_ago_seconds', values: 21600+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditNotVerified", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: AuditUnwritable fires
    interval: 1m
    input_series:
      - {series: 'genie_audit_writable', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditUnwritable", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: AuditUnwritable stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_audit_writable', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AuditUnwritable", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: KillSwitchActive fires
    interval: 1m
    input_series:
      - {series: 'genie_killswitch_active{scope="a"}', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KillSwitchActive", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: KillSwitchActive stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_killswitch_active{scope="a"}', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="KillSwitchActive", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: ProviderBreakerOpen fires
    interval: 1m
    input_series:
      - {series: 'genie_llm_breaker_state{provider="a"}', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ProviderBreakerOpen", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: ProviderBreakerOpen stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_llm_breaker_state{provider="a"}', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ProviderBreakerOpen", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: ToolErrorRateHigh fires
    interval: 1m
    input_series:
      - {series: 'genie_tool_calls_total{tool="a", outcome="error"}', values: 0+2x30}
      - {series: 'genie_tool_calls_total{tool="a", outcome="ok"}', values: 0+10x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ToolErrorRateHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: ToolErrorRateHigh stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_tool_calls_total{tool="a", outcome="error"}', values: 0+1x30}
      - {series: 'genie_tool_calls_total{tool="a", outcome="ok"}', values: 0+10x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ToolErrorRateHigh", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: RedactionsSustained fires
    interval: 1m
    input_series:
      - {series: 'genie_redactions_total{kind="a"}', values: 0+10x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RedactionsSustained", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: RedactionsSustained stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_redactions_total{kind="a"}', values: 0 500x29}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RedactionsSustained", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: RunsCutByLimits fires
    interval: 1m
    input_series:
      - {series: 'genie_runs_cut_total{rule="a"}', values: 0+1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RunsCutByLimits", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: RunsCutByLimits stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_runs_cut_total{rule="a"}', values: 0x14 2x15}
    promql_expr_test:
      - expr: count(ALERTS{alertname="RunsCutByLimits", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: QualityFalling fires
    interval: 1m
    input_series:
      - {series: 'genie_judge_weighted_score_total{agent_id="a"}', values: 0+6x30}
      - {series: 'genie_judge_weight_total{agent_id="a"}', values: 0+10x30}
      - {series: 'genie_judge_verdicts_total{agent_id="a", status="ok"}', values: 0+5x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="QualityFalling", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: QualityFalling stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_judge_weighted_score_total{agent_id="a"}', values: 0+9x30}
      - {series: 'genie_judge_weight_total{agent_id="a"}', values: 0+10x30}
      - {series: 'genie_judge_verdicts_total{agent_id="a", status="ok"}', values: 0+5x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="QualityFalling", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: ApprovalsWaiting fires
    interval: 1m
    input_series:
      - {series: 'genie_approvals_oldest_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ApprovalsWaiting", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: ApprovalsWaiting stays quiet
    interval: 1m
    input_series:
      - {series: 'genie_approvals_oldest_seconds', values: 0+20x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="ApprovalsWaiting", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]

  - name: GenieDown fires
    interval: 1m
    input_series:
      - {series: 'up{job="genie-mesh"}', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="GenieDown", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 1}]

  - name: GenieDown stays quiet
    interval: 1m
    input_series:
      - {series: 'up{job="genie-mesh"}', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="GenieDown", alertstate="firing"}) or vector(0)
        eval_time: 25m
        exp_samples: [{labels: "{}", value: 0}]
