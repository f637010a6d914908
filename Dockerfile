FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/cache/kernels MPLCONFIGDIR=/cache/matplotlib
COPY pyproject.toml README.md /src/
COPY rx_pipeline /src/rx_pipeline
COPY sim_source /src/sim_source
RUN pip install --no-cache-dir /src && rm -r /src \
 && useradd --uid 10001 rx && install -d -o rx /cache

# Kernels are compiled at the first start, for the processor that runs them. Keep /cache in a volume.
USER 10001
CMD ["rx-pipeline", "--help"]
