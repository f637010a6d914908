"""The `rx-pipeline` commands. Each imports its heavy libraries only when it runs."""
