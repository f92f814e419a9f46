# An IT helpdesk: code triages the question, and a model answers it with two tools.
mesh:
  entry: triage
  agents:
    triage:
      handler: helpdesk:Triage
      options:
        urgent_words: [stolen, phishing, ransomware]
      to: support
    support:
      instructions: >-
        You work at an IT helpdesk. Look the question up with search_articles and answer briefly from what
        you find. If it is about an outage, check service_status. If it is marked urgent, first tell the
        person to ring the security desk. Say so when you do not know.
      tools: [search_articles, service_status]
      fallback: helpdesk:answer_from_articles
      to: user

tools:
  search_articles:
    handler: helpdesk:search_articles
  service_status:
    handler: helpdesk:service_status
    untrusted: [note] # vendors write these
