"""Redis, where replicas share their rate limits. It is imported only if the config names one."""
