"""The OpenAI-compatible proxy. It turns a conversation into steps, and decides nothing."""
