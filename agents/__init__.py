"""The bus, the runtime and the kinds of agent."""
