# ingestor > normalizer > analyzer and rate_watcher, in parallel > recommender
mesh:
  entry: ingestor
  agents:
    ingestor:
      handler: genie_mesh.agents.finance.intake:ingest
      to: normalizer
    normalizer:
      handler: genie_mesh.agents.finance.intake:normalize
      publishes: portfolio
    analyzer:
      handler: genie_mesh.agents.finance.analyzer:analyze
      fallback: genie_mesh.agents.finance.analyzer:analyze_without_model
      subscribes: [portfolio]
      to: recommender
      timeout_s: 55 # leaves the recommender half of the run's time
    rate_watcher:
      handler: genie_mesh.agents.finance.rates:RateWatcher
      # options: {rates_file: /etc/genie/rates.yaml}
      subscribes: [portfolio]
      to: recommender
    recommender:
      handler: genie_mesh.agents.finance.recommender:recommend
      fallback: genie_mesh.agents.finance.recommender:recommend_without_model
      waits_for: [analyzer, rate_watcher]
      to: user
