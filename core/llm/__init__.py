"""Language models: providers, ordered fallback, circuit breakers, tokens and cost."""
