FROM python:3.12-slim

ENV NAVSIM_CACHE=/var/cache/navsim OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1

COPY pyproject.toml README.md LICENSE /src/
COPY protocols /src/protocols
COPY navsvc /src/navsvc
COPY sim /src/sim
COPY navsim /src/navsim
RUN pip install --no-cache-dir /src && rm -r /src
RUN useradd --uid 1000 --create-home navsim && install -d -o navsim -g navsim /data "$NAVSIM_CACHE"

USER navsim
WORKDIR /data

# A short flight compiles the kernels into the cache, so that containers start without that wait.
RUN navsim run cubesat --in-process --duration 20min --out /tmp/first && rm -r /tmp/first

CMD ["navsim", "run", "cubesat"]
