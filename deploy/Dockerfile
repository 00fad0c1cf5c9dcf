# From the project's root: docker build -f deploy/Dockerfile -t fadecast .
FROM python:3.11-slim
COPY pyproject.toml constraints.txt README.md /src/
COPY daemon /src/daemon
COPY storage /src/storage
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[neware,postgres]' \
    && useradd --system --create-home --home-dir /data fadecast
COPY deploy/container.toml /etc/fadecast/config.toml
USER fadecast
WORKDIR /data
VOLUME /data
EXPOSE 1883 8787
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/healthz', timeout=5)"]
ENTRYPOINT ["fadecast", "--config", "/etc/fadecast/config.toml"]
CMD ["run"]
