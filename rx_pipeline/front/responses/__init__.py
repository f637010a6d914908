"""Channel responses that someone else has measured: by a network analyser, a modem or a ray tracer."""
